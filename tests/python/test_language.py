"""LENSTOOL's files as people really write them: what is read, and what is said of it."""

import re

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

import lensd
from conftest import CASES
from conftest import read_noting as read

HALO = "potential main; profile 81; v_disp 900; core_radius 4; cut_radius 300; z_lens 0.3; {} end;"
IMAGES = "image; multfile 1 images.cat; {} end;"
POTFILE = "potfile; filein 3 members.cat; mag0 19; sigma 0 200; cut 0 10; {} end;"
PAIR = "1.1 150.01 -59.997 0.1 0.2 0 2 25\n1.2 149.99 -60.002 0.1 0.1 0 2 25\n"
MEMBERS = "a 150.02 -60 2 1 30 20 0\nb 149.98 -60.01 1 1 0 21 0\n"


def case(name):
    return next((CASES / name).glob("*.par"))


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("csv", None),
        ("astropy-dashes", None),
        ("fortran-exponent", None),
        ("nan-unused-column", None),
        ("sexagesimal", None),
        ("title-with-number", "arcs.dat:1: .*title"),
        ("missing-final-end", r"m.par:\d+: this section has no 'end'"),
        ("halo-after-finish", r"m.par:\d+: 'potential' and all after it is ignored"),
    ],
)
def test_other_spellings_of_one_model(name, said):
    plain, (model, notes) = lensd.Model.read(case("write-best-loses")), read(case(name))
    for table in range(6):
        np.testing.assert_allclose(model.table(table), plain.table(table), atol=1e-8)
    assert re.search(said, notes) if said else not notes


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("potfile-profil", "input.par:30: unknown key 'profil'.*'type'"),
        ("unknown-key", "input.par:10: unknown key 'NOsigell'.*'sigell'"),
        ("old-best-header", "input.par:1: 'Mon' comes before"),
        ("source-in-front", "images.cat:4: family 2 .* in front"),
        ("cut-and-cutkpc", r"input.par:\d+: .*arcsec on line \d+ replaces"),
        ("potfile-first", "input.par:5: nlens keeps 2"),
        ("seven-column-member", r"members.cat:\d: .*7 columns.*LENSTOOL would skip"),
        ("spaced-reference", "members.cat:1: .*remark.*degrees"),
        ("surplus-values", r"m.par:\d+: v_disp is read as 1, and the surplus '300 1200 0.1'"),
        ("duplicate-rows", r"(?s)gal.dat:3: .* line \d.*arcs.dat:4: .* line \d"),
        ("two-planes", "2 planes"),
        ("nmsgrid", "^$"),
        ("gnfw-alpha", "v_disp"),
        ("critic", "^$"),
    ],
)
def test_cases_are_read_and_spoken_of(lensctl, name, said):
    assert re.search(said, read(case(name))[1])
    assert lensctl("chi2", case(name), "--json")["chi2"] > 0


def test_the_right_values_of_the_cases():
    def halos(name):
        return read(case(name))[0].halos()

    assert halos("cut-and-cutkpc")[["cut", "core"]][1].tolist() == pytest.approx((10, 0.03))
    assert read(case("potfile-first"))[0].halo_labels == ["g1", "g2"]
    assert halos("spaced-reference")[["x", "y"]][1].tolist() == pytest.approx(
        (-17.99, 10.8), abs=0.01
    )
    assert halos("gnfw-alpha")["profile"][0] == 12 and halos("nfw-rs-c")["v_disp"][0] > 100
    sigma = read(case("sigpos-prior"))[0].parameters[-1]
    assert (sigma.name, sigma.prior) == ("SigposArcsec", lensd.Uniform(0.1, 0.5))


@pytest.mark.parametrize(
    ("name", "said"),
    [("missing-end", "'end' of the section on line"), ("mag-99", "magnitude is 99")],
)
def test_errors_name_the_real_cause(name, said):
    with pytest.raises(lensd.InvalidInput, match=rf":\d+: .*{said}"):
        lensd.Model.read(case(name))


def test_a_source_in_front_adds_nothing_but_a_fit_cannot_hide_it(lensctl, daemon):
    folder = CASES / "source-in-front-replay"
    done = lensctl("replay", folder / "input.par", folder / "bayes.dat")
    assert "row 2, 'Redshift of 2' is in front" in done.stderr
    replayed = lensctl("replay", folder / "input.par", folder / "bayes.dat", "--json")["chi2"]
    alone = lensctl("chi2", case("source-in-front"), "--json")["chi2"]
    assert replayed[1] == pytest.approx(alone) and replayed[0] > alone
    assert lensd.Likelihood(folder / "input.par", daemon.endpoint).log_prob([0.2]) == -np.inf


def test_a_row_with_no_value_says_why(lensctl, write_par, tmp_path):
    path = write_par(
        HALO.format("") + "limit; ellipticity 3 0 1; end;" + IMAGES.format(""), images=PAIR
    )
    (tmp_path / "b.dat").write_text("#O1 : emass\n#Chi2\n0.2 1\n-0.2 1\n")
    assert re.search(
        "row 2 has no .*ellipticity is -0.2", lensctl("replay", path, tmp_path / "b.dat").stderr
    )
    assert lensctl("replay", path, tmp_path / "b.dat", "--json")["reasons"] == [
        None,
        "a halo is unphysical",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "z,DEC,RA,id\n2,-59.997,150.01,1.1\n2,-60.002,149.99,1.2\n",
        '"id";"ra";"dec";"z"\n"1.1";150,01;-59,997;2\n"1.2";149,99;-60,002;2,0\n;;;\n',
        "| id | ra (deg) | dec (deg) | redshift |\n|--|--|--|--|\n| 1.1 | 150.01 | -59.997 | 2 |\n"
        "| 1.2 | 149.99 | -60.002 | nan |\n",
        "# 1 NUMBER\n# 2 Z\n# 3 ALPHA_J2000\n# 4 DELTA_J2000\n"
        "1.1 2 150.01 -59.997\n1.2 2 149.99 -60.002",
        "1.1 10h00m02.4s -59d59m49.2s - - - 2D0 NaN\n1.2 09:59:57.6 -60:00:07.2 1 1 0 -1 99\n",
        "id ra dec a b theta mag z\n1.1 150.01 -59.997 1 1 0 25 2\n1.2 149.99 -60.002 1 1 0 25 2\n",
        "#REFERENCE,3,150,-60,,,,\n1.1,-18,10.8,,,,2,\n1.2,18,-7.2,,,,2,\n",
    ],
)
def test_ordinary_catalogues(write_par, text):
    model, _ = read(write_par(HALO.format("") + IMAGES.format(""), images=text))
    np.testing.assert_allclose(
        model.images[["x", "y"]].tolist(), [(-18, 10.8), (18, -7.2)], atol=1e-6
    )
    assert model.redshifts().tolist() == [2] and model.images["id"].tolist() == ["1.1", "1.2"]


@pytest.mark.parametrize(
    ("said", "sections", "catalogues"),
    [
        ("par:10: the surplus 'kpc'", HALO.format("x_centre 3 kpc;"), {}),
        ("par:7: the radius in kpc on line 10", HALO.format("core_radius_kpc 90;"), {}),
        ("par:10: kappa has no effect", HALO.format("kappa 0.1;"), {}),
        ("par:10: .*read as arcsec", HALO.format("x_centre 150.001; y_centre -60.001;"), {}),
        ("par:10: unknown key 'NOv_disp'", HALO.format("NOv_disp 5;"), {}),
        ("par:11: the key 'ellipticity' is outside", HALO.format("") + "ellipticity 0.3", {}),
        ("par:11: unknown section 'NOpotential'", HALO.format("") + "NO" + HALO.format(""), {}),
        (
            "read as uniform from 1 to 900",
            HALO.format("") + "limit; v_disp 3 1 900; end; runmode; inverse 1 9; end",
            {},
        ),
        (
            "images.cat:1: the header has z as column 8",
            HALO.format("") + IMAGES.format(""),
            {"images": "# id x y a b t mag z\n" + PAIR},
        ),
        (
            "images.cat:2: .*look like RA and Dec",
            HALO.format("") + IMAGES.format(""),
            {"images": "#REFERENCE 3 150 -60\n" + PAIR},
        ),
        (
            "images.cat:1: this row has 9 columns",
            HALO.format("") + IMAGES.format(""),
            {"images": PAIR.replace("25", "25 7")},
        ),
        (
            "members.cat:1: the magnitude is 0",
            HALO.format("") + POTFILE.format(""),
            {"members": MEMBERS.replace("20 0", "0 0")},
        ),
        (
            "members.cat:1: .*earlier potfile",
            HALO.format("") + 2 * POTFILE.format(""),
            {"members": MEMBERS},
        ),
        ("the last of 20 such", HALO.format("spin 1;" * 20), {}),
    ],
)
def test_nothing_is_dropped_in_silence(write_par, said, sections, catalogues):
    assert re.search(said, read(write_par(sections, **catalogues))[1])


@pytest.mark.parametrize(
    ("said", "sections"),
    [
        ("unknown key 'vdisp': is it 'v_disp'", HALO.format("vdisp 300;")),
        ("unknown key 'sigposArcsek'", HALO.format("") + IMAGES.format("sigposArcsek 1;")),
        (
            "takes one value, or a prior and two",
            HALO.format("") + IMAGES.format("sigposArcsec 1 2;"),
        ),
        ("filein mode 9 is not", HALO.format("") + POTFILE.format("").replace("3 mem", "9 mem")),
        ("z_lens cannot be a free", HALO.format("") + "limit; z_lens 1 0.2 0.4; end"),
        ("1.1 is that one", HALO.format("") + IMAGES.format("time_delay 1.1 30 2;")),
    ],
)
def test_refusals(write_par, said, sections):
    with pytest.raises(lensd.InvalidInput, match=rf"model.par:\d+: .*{said}"):
        read(write_par(sections, images=PAIR, members=MEMBERS))


def test_an_nfw_halo_by_any_pair(write_par):
    universe, c, m200 = FlatLambdaCDM(70, 0.3), 10 ** (0.830 - 0.098 * 2.5), 10**14.5
    r200 = np.cbrt(m200 / (800 / 3 * np.pi * universe.critical_density(0.3).to_value("Msun/kpc3")))
    density = m200 / (4 * np.pi * (r200 / c) ** 3 * (np.log1p(c) - c / (1 + c)))
    arcsec = r200 / c / universe.kpc_proper_per_arcmin(0.3).value * 60
    expected = arcsec, np.sqrt(8 / 3 * 4.300917e-6 * density) * r200 / c
    values = {"concentration": c, "m200": m200, "r200_kpc": r200, "scale_radius": arcsec}
    pairs = ["concentration m200", "concentration r200_kpc", "concentration scale_radius"]
    for keys in map(str.split, [*pairs, "scale_radius m200", "scale_radius r200_kpc", "m200"]):
        stated = "".join(f"{key} {1.2 * values[key]};" for key in keys)
        limits = "".join(f"{key} 3 {values[key]} 1;" for key in keys)
        model, _ = read(
            write_par(f"potential; profile 12; z_lens 0.3; {stated} end; limit; {limits} end")
        )
        halo = model.halos([parameter.prior.mean for parameter in model.parameters])[0]
        assert (halo["core"], halo["v_disp"]) == pytest.approx(expected, rel=1e-5)


def test_a_flat_universe_stays_flat_and_scatter_under_prior_0_does_nothing(write_par):
    limits = "cosmolimit; omegaM 1 0.1 0.9; omegaX 1 0 1; end;"
    path = write_par(HALO.format("") + POTFILE.format("vdscatter 0 5 0;") + limits, members=MEMBERS)
    (model, notes), universe = read(path), FlatLambdaCDM(70, 0.6)
    assert model.parameter_names == ["omegaM"] and "stays flat" in notes
    expected = universe.angular_diameter_distance(0.3, 2) / universe.angular_diameter_distance(2)
    assert model.efficiency(2, [0.6]) == pytest.approx(expected.value, rel=1e-9)


def test_the_constraints_reach_the_model_and_lenstools_names_reach_a_chain(write_par, tmp_path):
    keys = (
        "sigposArcsec 1 0.1 0.5; time_delay 1.2 35 2; critic 1 5 9 30 1 0; z_m_limit 1 cl0 1 1 3 0;"
    )
    sections = HALO.format("") + POTFILE.format("slope 1 2 5;") + IMAGES.format(keys + "forme 0;")
    weighted = PAIR.replace("25", "25 3 0", 1).replace("2 25\n", "2 25 1 0\n")
    path = write_par(
        sections.replace("file 1", "file 2") + "cosmolimit; H0 1 50 90; end",
        images=weighted,
        members=MEMBERS,
    )
    model, _ = read(path)
    assert model.parameter_names == ["Pot0 slope", "H0", "Redshift of cl0", "SigposArcsec"]
    assert (
        model.table(7)[:, 4:].tolist() == [[3, 0, 0], [1, 35, 2]] and model.degrees_of_freedom == 1
    )
    names = [
        "Pot0 rcut_slope",
        "H0",
        "Redshift of cl0",
        "SigposArsec 1.1 (arcsec)",
        "SigposArsec 1.2 (arcsec)",
    ]
    (tmp_path / "b.dat").write_text(
        "".join(f"#{name}\n" for name in [*names, "Chi2"]) + "3 71 2 0.3 0.2 9"
    )
    assert model.read_bayes(tmp_path / "b.dat")[0].tolist() == [[3, 71, 2, 0.3]]
