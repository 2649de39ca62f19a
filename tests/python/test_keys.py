"""Every key that LENSTOOL 6.8 reads, and what LENSTOOL needs of the files that we write."""

import re

import numpy as np
import pytest

import lensd
from conftest import CASES, INPUT, read_noting

# By section: those that change our model or are refused, and those that can change no result.
KEYS = {
    "runmode": (
        "",
        "arclet image source sourceof corshear local study fake meanz verbose imseeing grille sort "
        "inverse minchi0 shearfield amplifield shear poten mass dpl curv ampli time prop "
        "propradius "
        "pixel cube marker radialprop profil chi2",
    ),
    "grille": (
        "nlentille nlens nlens_opt",
        "nombre number polaire polar nlens_crit sp_exc echant spline",
    ),
    "image": (
        "arcletstat shearmap multfile sourcefit sigpos sigposArcsec forme z_m_limit z_opt critic",
        "mult_wcs n_MonteCarlo optMC iterations tosses_sq squares_par adjust nfilt npixseeing "
        "seeing",
    ),
    "potentiel": (
        "profil profile x_centre y_centre x_centre_wcs y_centre_wcs pmass rhos ellip_pot "
        "ellipticite "
        "ellipticity gamma angle_pos core_radius scale_radius re cut_radius virial_radius r200 "
        "core_radius_kpc scale_radius_kpc re_kpc cut_radius_kpc virial_radius_kpc r200_kpc v_disp "
        "sigma_e "
        "exponent alpha exposant n beta concentration c z_lens mag virial_mass masse m200 mass",
        "nid phi rc_slope",
    ),
    "potfile": (
        "filein type zlens z_lens mag0 r200 select core corekpc cut cutkpc slope m200slope sigma "
        "vdslope "
        "c200slope vdscat rcutscat",
        "a m200 b c200",
    ),
    "cosmologie": ("H0 omegaM omega omegaX lambda wX q w0 wa n delta w1 omegaK", ""),
    "cosmolimit": ("omegaM omega omegaX lambda omegaL wX wa", ""),
    "champ": ("dmax xmin xmax ymin ymax", "lmin lmax"),
    "cline": ("", "nplan zonemult dmax pas limitLow limitlow limitHigh algo"),
    "grande": ("", "iso name profil contour vitesse large_dist"),
    "source": ("", "grid random n_source elip_max lf_alpha dist_z smail z_source taille size"),
    "observation": ("", "bruit sky SKY idum dispersion gain prec binning seeing seeing_e psf"),
    "cleanlens": (
        "cleanset",
        "imframe wframe cubeframe psfframe sframe c_image ncont contour column pixel",
    ),
    "multiscale": ("threshold levels param gridfile", ""),
    "shapemodel": ("s_center_x x_center s_sigx s_eps s_mag index type z id", ""),
    "shapelimit": ("s_center_y s_sigy s_angle", ""),
    "dynfile": ("dyntype dynnumber velocity e_velocity indmass e_indmass refradius_kpc", ""),
    "vfield": ("x_centre y_centre vt rt i theta lcent sigma profile", ""),
    "vfieldlimit": ("vt rt", ""),
}
HALO = "potentiel; profil 81; v_disp 900; core_radius 4; cut_radius 300; z_lens 0.3; {} end;"
POTFILE = "potfile; filein 3 members.cat; mag0 19; sigma 0 200; cut 0 10; {} end;"


def outcome(write_par, section, line):
    inside = {"potentiel": ("", ""), "potfile": ("", "")} | {section: (line, "")}
    text = HALO.format(inside["potentiel"][0]) + POTFILE.format(inside["potfile"][0])
    text += "" if section in ("potentiel", "potfile") else f"{section}; {line} end;"
    text += "image; multfile 1 images.cat; end;"
    pair = "1.1 150.01 -59.997 1 1 0 2 0\n1.2 149.99 -60.002 1 1 0 2 0\n"
    try:
        model, said = read_noting(
            write_par(text, members="a 150.02 -60 2 1 30 20 0\n", images=pair)
        )
    except lensd.LensdError as problem:
        return None, str(problem)
    return (model.hash, model.field, model.forme), said


@pytest.mark.parametrize("section", KEYS)
def test_each_key_is_read_skipped_or_refused_by_name(write_par, section):
    plain = outcome(write_par, section, "")
    matters, idle = (keys.split() for keys in KEYS[section])
    for key in idle:
        assert outcome(write_par, section, f"{key} 2;") == plain, key
    for key in matters:
        values = (
            "1 3 5"
            if section in ("potfile", "cosmolimit")
            else "0.25"
            if section == "potentiel"
            else "1"
        )
        model, said = outcome(write_par, section, f"{key} {values};")
        assert "unknown" not in said and (key == "nlens_opt" or (model, said) != plain), (key, said)


@pytest.mark.parametrize(
    ("case", "said", "count"),
    [
        ("idle-extra-limit/m.par", "m.par:23: .*beyond nlens_opt", 1),
        ("reversed-prior/m.par", "m.par:21: .*from 180 to 220", 1),
        ("indented-hash-member/m.par", r"members.cat:\d: .*# is indented", 1),
        ("last-line-no-newline/m.par", r"members.cat:\d: .*no newline", 1),
        ("gnfw-m200/model.par", "model.par:8: .*not m200", 1),
        ("gnfw-alpha-zero/model.par", "model.par:8: .*plain NFW", 1),
        ("id-1.10/model.par", "image 1.10 .* apart from image 1.1 ", 1),
        ("rounded-radii/best.par", "^$", 0),
    ],
)
def test_what_the_cases_warn_of(case, said, count):
    notes = read_noting(CASES / case)[1]
    assert re.search(said, notes) and len(notes.splitlines()) == count


def test_synonyms_make_the_same_model(write_par):
    short, long = (
        lensd.Model.read(CASES / f"nfw-key-c/{name}.par") for name in ("c", "concentration")
    )
    assert short.hash == long.hash and len(short.parameters) == 2
    for profile, own, other in [
        ("81; v_disp 500", "ellipticity 0.3", "gamma 0.3"),
        ("14", "gamma 0.1", "ellipticite 0.1"),
        ("7", "masse 2", "m200 2"),
        ("13; re 3; n 2", "sigma_e 1e8", "v_disp 1e8"),
        ("13; re 3; sigma_e 1e8", "n 2", "exposant 2"),
    ]:
        models = [
            read_noting(write_par(f"potent; profil {profile}; {key}; z_lens 0.3; end"))
            for key in (own, other)
        ]
        assert models[0][0].hash == models[1][0].hash and not models[1][1]


def test_keys_of_later_versions(tmp_path):
    folder = CASES / "known-keys-called-unknown"
    with pytest.raises(lensd.InvalidInput, match="m.par:23: vdscat is not supported"):
        lensd.Model.read(folder / "m.par")
    text = re.sub(r"(\w+\.cat)", rf"{folder}/\1", (folder / "m.par").read_text())
    (tmp_path / "m.par").write_text(text.replace("vdscat 1", "vdscat 0"))
    assert re.fullmatch(
        r".*:16: X-ray is left out of chi-squared", read_noting(tmp_path / "m.par")[1]
    )


def test_a_limit_whose_label_names_another_potential(write_par):
    halos = HALO.replace("potentiel", "potentiel {}") * 2
    limits = "limit {}; v_disp 1 1 9; end; limit {}; v_disp 1 1 9; end"
    assert not read_noting(write_par((halos + limits).format("A", "", "B", "", "A", "B")))[1]
    said = read_noting(write_par((halos + limits).format("A", "", "B", "", "B", "A")))[1]
    assert said.count("though its label") == 2


def test_published_models_draw_few_warnings(published):
    for path in published.glob("[as]*/*.par"):
        assert len(read_noting(path)[1].splitlines()) <= 3, path


def test_written_files_are_as_lenstool_needs_them(tmp_path):
    draft = lensd.Model.read(INPUT).edit()
    draft.halos[0].cut = lensd.Uniform(100, 400)
    draft.cosmology.omega_m, draft.sigma = lensd.Uniform(0.1, 0.5), lensd.Uniform(0.1, 1)
    model = draft.build()
    values = model.stated * 1.01
    model.write(tmp_path / "m.par", values)
    model.write_best(tmp_path / "best.par", values, 1.0)
    model.write_bayes(tmp_path / "bayes.dat", [values], 1, 2)

    free = {name.split()[-1] for name in model.parameter_names if name.startswith("Redshift")}
    for text in ((tmp_path / name).read_text() for name in ("m.par", "best.par")):
        assert text.endswith("\nfini\n") and "\nchamp\n" in text
        assert set(re.findall(r"z_m_limit 1 (\S+)", text)) == free != set(model.family_names)
    redshifts = np.loadtxt(tmp_path / "m-images.cat", usecols=6)
    assert [model.family_names[f] in free for f in model.images["family"]] == list(redshifts == 0)

    names = re.findall(r"^#(.*?)(?: \(.*)?$", (tmp_path / "bayes.dat").read_text(), re.M)[2:-1]
    kinds = [
        next(
            i for i, k in enumerate(("O", "omega", "Redshift", "Pot", "Sigpos")) if n.startswith(k)
        )
        for n in names
    ]
    assert kinds == sorted(kinds) and kinds.count(4) == model.image_count
    assert names.index("O1 : rc") < names.index("O1 : sigma") < names.index("O1 : rcut")
    np.testing.assert_allclose(model.read_bayes(tmp_path / "bayes.dat")[0], [values], rtol=1e-11)
    back = lensd.Model.read(tmp_path / "m.par")
    assert dict(zip(back.parameter_names, back.stated, strict=True)) == pytest.approx(
        dict(zip(model.parameter_names, values, strict=True))
    )
    np.testing.assert_allclose(
        lensd.Model.read(INPUT, best=tmp_path / "best.par").redshifts(), model.redshifts(values)
    )


def test_ids_and_names_read_back_or_are_refused(tmp_path):
    model = lensd.Model.read(CASES / "written-ids-collide/input.par")
    for name in ("w.par", "mod\udce8le.par", "a\u2013b.par"):
        model.write(tmp_path / name)
        assert lensd.Model.read(tmp_path / name).family_names == model.family_names
    draft = model.edit()
    for family, mark in zip(draft.families, ",;", strict=False):
        family.images["id"] = [f"a{mark}{i}" for i in range(len(family.images))]
    with pytest.raises(lensd.InvalidInput, match="would read back as one family"):
        draft.write(tmp_path / "w.par")
