"""Catalogues as surveys publish them, and tables as their names say."""

import re

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

import lensd
from conftest import CASES, read_noting

FORMATS = CASES / "table-formats"
GALAXIES = {
    "id": ["A", "B", "C"],
    "ra": [150.004, 149.985, 150.001],
    "dec": [-2.205, -2.192, -2.21],
    "z": [6.2, 3.1, 1.5],
}
PLACES = (
    np.c_[
        -(np.array(GALAXIES["ra"]) - 150) * np.cos(np.radians(2.2)), np.array(GALAXIES["dec"]) + 2.2
    ]
    * 3600
)


@pytest.fixture(scope="module")
def lens():
    return lensd.Model.read(FORMATS / "model.par")


def check_galaxies(objects):
    assert objects["id"].tolist() == GALAXIES["id"] and objects["z"].tolist() == GALAXIES["z"]
    np.testing.assert_allclose(np.c_[objects["x"], objects["y"]], PLACES, atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "galaxies.fits",
        "galaxies.ipac",
        "galaxies.vot",
        "rows.tex",
        "spaced-sexagesimal.txt",
        "zsp.csv",
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_formats_of_the_case(lens, name):
    check_galaxies(lens.read_objects(FORMATS / name))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("t.fits.gz", {}),
        ("t.ecsv", {}),
        ("t.tbl", {"format": "ipac"}),
        ("t.vot", {"format": "votable", "tabledata_format": "binary"}),
        ("t.vot", {"format": "votable", "tabledata_format": "binary2"}),
    ],
)
def test_units_nulls_and_named_columns(lens, tmp_path, name, options):
    table = Table(GALAXIES)
    table["ra"], table["dec"] = table["ra"] / 15, np.radians(table["dec"])
    table["ra"].unit, table["dec"].unit = "h", "rad"
    table.rename_columns(["ra", "z"], ["alpha_new", "first"])
    table["first"] = MaskedColumn(np.float32(GALAXIES["z"]), mask=[0, 1, 0])
    table["second"], table["count"] = [9, 3.1, 9], np.int16([1, -2, 3])
    table.write(tmp_path / name, **options)
    check_galaxies(lens.read_objects(tmp_path / name, {"ra": "alpha_new", "z": "first/second"}))
    with pytest.raises(lensd.InvalidInput, match="no column 'third'"):
        lens.read_objects(tmp_path / name, "ra=alpha_new,z=third")


def test_regions_are_images(tmp_path):
    model, said = read_noting(FORMATS / "model.par", images=FORMATS / "images.reg")
    assert (
        model.hash == lensd.Model.read(FORMATS / "model.par").hash
        and "take that of their id" in said
    )
    (tmp_path / "r.reg").write_text(
        "icrs\npoint(10:00:00.96,-02:12:18) # text={A z=6.2}\nline(1,2,3,4)\n"
        "ellipse(149.985d,-2.192d,1\",0.01',30) # color=red text={B 3.1}\nfk5; box 150.001 -2.21 "
        '1" 1" # text={C (z=1.5)}\n'
    )
    with pytest.warns(lensd.ModelWarning, match="r.reg:3: the region 'line' is skipped"):
        check_galaxies(model.read_objects(tmp_path / "r.reg"))
    (tmp_path / "r.reg").write_text("image\ncircle(3,4,5)\n")
    with pytest.raises(lensd.InvalidInput, match="r.reg:2: .*in image coordinates"):
        model.read_objects(tmp_path / "r.reg")


@pytest.mark.parametrize(
    ("catalogue", "columns", "said"),
    [
        ("sextractor-members/sextractor.cat", "", "THETA_IMAGE.*north is up"),
        ("sextractor-members/f814w.csv", "", "'F814W' is taken for the magnitude"),
        ("sextractor-members/f814w.csv", "columns mag=f814w\n", "^$"),
        ("pa-east-of-north/members.csv", "", "'PA' is read as east of north"),
        ("pa-east-of-north/members.csv", "columns pa=PA\n", "^$"),
        ("pa-east-of-north/sextractor.cat", "", "'THETA_J2000' is read as east of north"),
    ],
)
def test_members_in_other_conventions(tmp_path, catalogue, columns, said):
    text = (FORMATS / "model.par").read_text().replace("images.cat", str(FORMATS / "images.cat"))
    (tmp_path / "m.par").write_text(
        text.replace("members.cat\n", f"{CASES / catalogue}\n{columns}")
    )
    model, notes = read_noting(tmp_path / "m.par")
    halos, wanted = model.halos(), lensd.Model.read(FORMATS / "model.par").halos()
    assert re.search(said, notes)
    for key in ("x", "y", "ellipticity", "v_disp"):
        np.testing.assert_allclose(halos[key], wanted[key], atol=1e-4)
    np.testing.assert_allclose(halos["angle"] % 180, wanted["angle"] % 180)


@pytest.mark.parametrize(
    ("case", "said", "redshifts"),
    [
        ("catalogue-z-band", "among bands", [2.0, 0.2]),
        ("zphot-over-zspec", "1 rows that lack it", [6.2, 3.1, 1.9]),
    ],
)
def test_which_redshift_is_read(case, said, redshifts):
    model = lensd.Model.read(CASES / case / "model.par")
    with pytest.warns(lensd.ModelWarning, match=said):
        assert model.read_objects(CASES / case / "galaxies.csv")["z"].tolist() == redshifts


def test_a_column_of_errors_is_used_or_spoken_of(tmp_path):
    folder = CASES / "sigma-column-ignored"
    model, said = read_noting(folder / "model.par", images=folder / "images.csv")
    assert "forme -10" in said and set(model.images["sigma"]) == {0.3}
    text = (folder / "model.par").read_text().replace("forme -1", "forme -10")
    (tmp_path / "m.par").write_text(text.replace("members.cat", str(folder / "members.cat")))
    np.testing.assert_allclose(
        lensd.Model.read(tmp_path / "m.par", images=folder / "images.csv").images["sigma"], 0.9
    )


def test_one_bad_row_spares_the_rest(lens, tmp_path):
    rows = "id,ra,dec,z\nA,150,-2.2,2\nB,15o,-2.2,2\nC,150,-2.2\nD,10,0,2\n"
    rows += "E,150,-2.2,>6\nF,150,-2.2,3\n"
    (tmp_path / "g.csv").write_text(rows)
    with pytest.warns(lensd.ModelWarning) as caught:
        objects = lens.read_objects(tmp_path / "g.csv")
    assert objects["id"].tolist() == ["A", "E", "F"] and np.isnan(objects["z"][1])
    assert [str(one.message).split(":")[1] for one in caught] == ["3", "4", "5", "6"]
    (tmp_path / "g.csv").write_text("7 150 -2.2 9 9 2\n")
    assert lens.read_objects(tmp_path / "g.csv", "ra=2,dec=3,z=6")["z"].tolist() == [2]


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits", "vot", "tex"])
def test_output_has_its_format_and_the_input_columns(lensctl, tmp_path, suffix):
    table = Table(
        GALAXIES | {"mag": [27.1, 26.0, 25.5], "kappa": [7, 8, 2**60], "note": ["<a&b>", "5%", "x"]}
    )
    table.write(tmp_path / "in.ecsv")
    out = tmp_path / f"out.{suffix}"
    found = lensctl("magnify", FORMATS / "model.par", tmp_path / "in.ecsv", "-o", out, "--json")[
        "objects"
    ]
    if suffix == "tex":
        assert "\\&b" in out.read_text() and "5\\%" in out.read_text()
        return
    back = Table.read(out, format={"vot": "votable"}.get(suffix))
    np.testing.assert_allclose(
        back["magnification"], [row["magnification"] for row in found], rtol=1e-11
    )
    for name in ("id", "mag", "kappa", "note"):
        assert list(back["kappa_input" if name == "kappa" else name]) == list(table[name])
    assert suffix == "csv" or back["ra"].unit == "deg"


def test_other_formats_are_refused_and_python_keeps_columns(lensctl, daemon, tmp_path):
    catalogue = CASES / "output-extension/galaxies.csv"
    said = lensctl(
        "magnify", FORMATS / "model.par", catalogue, "-o", tmp_path / "o.xlsx", status=1
    ).stderr
    assert ".ecsv" in said and not list(tmp_path.iterdir())
    model = lensd.Model.read(FORMATS / "model.par")
    assert daemon.client.magnify(model, catalogue, None, model.stated)["mag_F150W"].tolist() == [
        27.1
    ]


@pytest.mark.filterwarnings("error")
def test_tabs_keep_spaces_and_empty_cells(lens, tmp_path):
    (tmp_path / "t.tsv").write_text(
        "id\tmag\tra\tdec\tz\nNGC 1\t20\t150\t-2.2\t3\nB\t\t150\t-2.2\t4\n"
    )
    objects = lens.read_objects(tmp_path / "t.tsv")
    assert objects[["id", "z"]].tolist() == [("NGC 1", 3), ("B", 4)]


def test_members_without_shapes_draw_one_warning(write_par, tmp_path):
    rows = "".join(f"{i},150.00{i},-60,20\n" for i in range(1, 6))
    (tmp_path / "m.csv").write_text("id,ra,dec,mag\n" + rows)
    members = "potfile; filein 3 m.csv; zlens 0.3; mag0 20; sigma 0 200; cut 0 10; end"
    model, said = read_noting(write_par(members))
    assert model.halos()["ellipticity"].tolist() == [0] * 5
    assert said.count("made round") == 1 and "(5 in all)" in said
