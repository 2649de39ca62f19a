"""A modeller's daily jobs, against closed forms and known truths."""

import shutil

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.wcs import WCS

import lensd
from conftest import CLUSTER, INPUT, TRUTH, read_noting

SPHERE = "potential; profile 0; v_disp 700; z_lens 0.3; end; limit; v_disp 1 1 2000; end;"
UNIVERSE = FlatLambdaCDM(70, 0.3)
SCALES = np.linspace(0.96, 1.04, 25)  # of v_disp squared


def einstein(z):
    efficiency = 1 - UNIVERSE.comoving_distance(0.3) / UNIVERSE.comoving_distance(z)
    return 4 * 648000 * (700 / 299792.458) ** 2 * efficiency.value


def sky(x, y):
    return 150 - x / 3600 / 0.5, -60 + y / 3600


def circle(x, y, radius, sign=""):
    return '{}circle({},{},{}")\n'.format(sign, *sky(x, y), radius)


@pytest.fixture
def sphere(write_par, tmp_path):
    """Its file, and the flags of a chain."""
    path = write_par(SPHERE + "field; dmax 30; end")
    lensd.Model.read(path).write_bayes(tmp_path / "chain.dat", 700 * np.sqrt(SCALES[:, None]), 0, 0)
    return path, ("--bayes", tmp_path / "chain.dat")


def test_areas_and_volumes_of_a_sphere(lensctl, sphere):
    limits = np.array([2.0, 5, 20])
    command = (
        "area",
        sphere[0],
        "--z-source",
        2,
        *(word for mu in limits for word in ("--magnification", mu)),
        "--size",
        900,
        "--json",
    )
    once = np.pi * (einstein(2) / (limits - 1)) ** 2
    found = lensctl(*command, *sphere[1])
    np.testing.assert_allclose(found["area_arcsec2"], once, rtol=0.005)
    np.testing.assert_allclose(
        found["area_high"], once * np.percentile(SCALES, 84) ** 2, rtol=0.005
    )
    found = lensctl(*command, "--all-images", "--z-range", 1, 6)
    both = np.pi * (1 / (limits - 1) ** 2 + 1 / (limits + 1) ** 2)
    np.testing.assert_allclose(found["area_arcsec2"], both * einstein(2) ** 2, rtol=0.005)
    z = np.linspace(1, 6, 2001)
    volume = (
        5
        * np.mean(einstein(z) ** 2 * UNIVERSE.differential_comoving_volume(z).value)
        * (np.pi / 648000) ** 2
    )
    np.testing.assert_allclose(found["volume_mpc3"], both * volume, rtol=0.005)
    assert (
        "edge of the field"
        in lensctl("area", sphere[0], "--z-source", 2, "--magnification", 1.1, "--size", 50).stderr
    )


@pytest.mark.filterwarnings("ignore::lensd.ModelWarning")
def test_a_mask_and_a_second_plane(daemon, sphere, tmp_path):
    model, radius = lensd.Model.read(sphere[0]), einstein(2)
    (tmp_path / "m.reg").write_text("icrs\n" + circle(0, 0, 30) + circle(0, 0, 1.1 * radius, "-"))
    wanted = np.pi * radius**2 * (1 / 16 - 0.1**2)
    mask = daemon.client.map(model, "kappa", 2, size=701)
    mask.values[:] = mask.values < 1 / 2.2
    mask.write(tmp_path / "m.fits")
    draft = model.edit()
    draft.add(lensd.Halo(0, 500, v_disp=1, z=0.8))
    for lens, name in ((model, "m.reg"), (model, "m.fits"), (draft.build(), "m.reg")):
        found = daemon.client.area(lens, 2, 5, mask=tmp_path / name, size=500)
        assert found["area_arcsec2"][0] == pytest.approx(wanted, rel=0.01)


def test_redshifts_about_a_sphere(lensctl, sphere, tmp_path):
    rows = [
        (f"{name}.{i + 1}", 2 + sign * einstein(z))
        for name, z in (("A", 0.8), ("B", 15))
        for i, sign in enumerate((1, -1))
    ]
    (tmp_path / "c.cat").write_text(
        "".join("{} {} {}\n".format(name, *sky(x, 0)) for name, x in [*rows, ("C", 13)])
    )
    command = "redshift", sphere[0], tmp_path / "c.cat", "--sigma", 0.1, "--json"
    near, far, lone = lensctl(*command, "--regions", tmp_path / "t.reg")["families"]
    assert (
        near["z"] == pytest.approx(0.8, abs=1e-4)
        and near["chi2"] < 1e-3
        and near["lower_limit"] is None
    )
    assert einstein(near["high"]) - einstein(near["low"]) == pytest.approx(
        0.2 / np.sqrt(2), rel=0.02
    )
    assert far["high"] is None and 8 < far["lower_limit"] < far["low"] < 15
    track = [image for image in lone["counter_images"] if abs(image["magnification"]) > 0.01]
    assert (
        lone["z"] is None
        and len(track) > 20
        and (tmp_path / "t.reg").read_text().count("magenta") >= len(track)
    )
    np.testing.assert_allclose(
        [image["x"] for image in track],
        [13 - 2 * einstein(image["z"]) for image in track],
        atol=1e-4,
    )
    wider = lensctl(*command, *sphere[1])["families"][0]
    assert (
        wider["low"] < near["low"] - 0.01
        and wider["z"] == pytest.approx(0.8, abs=0.005) == wider["percentiles"][49]
    )


@pytest.mark.parametrize("planes", [1, 2])
def test_hidden_redshifts_and_images_are_found_again(daemon, model, truth, tmp_path, planes):
    images, draft = model.images, model.edit(truth)
    first = np.r_[True, np.diff(images["family"]) > 0]
    kept = images[~first | (np.bincount(images["family"])[images["family"]] < 4)]
    kept = kept[kept["family"] < (25 if planes == 1 else 6)]
    ra, dec = model.reference
    (tmp_path / "c.cat").write_text(
        f"#REFERENCE 3 {ra} {dec}\n"
        + "".join(f"{row['id']} {row['x']} {row['y']}\n" for row in kept)
    )
    if planes == 2:
        draft.add(lensd.Halo(0, 500, v_disp=1, z=0.8))
    found = daemon.client.redshift(draft.build(), tmp_path / "c.cat")
    levels = (found.percentiles < model.redshifts(truth)[: len(found.families), None]).mean(axis=1)
    assert found.families["id"].tolist() == model.family_names[: len(levels)]
    assert 0.5 <= np.mean(abs(levels - 0.5) < 0.34) < 0.9
    hidden, others = (
        images[~np.isin(images["id"], kept["id"]) & (images["family"] < len(levels))],
        found.counter_images,
    )
    misses = np.hypot(others["x"] - hidden["x"][:, None], others["y"] - hidden["y"][:, None]).min(
        axis=1
    )
    assert len(misses) > 0 and np.median(misses) < 1


def blob(x, y):
    return np.exp(-((x - 2) ** 2 + (y - 0.5) ** 2) / (2 * 0.25**2))


def seen(x, y):
    shrink = 1 - einstein(2) / np.hypot(x, y)
    return blob(shrink * x, shrink * y)


def offsets(header):
    row, column = np.indices((header["NAXIS2"], header["NAXIS1"]))
    ra, dec = WCS(header).pixel_to_world_values(column, row)
    return (150 - ra) * 1800, (dec + 60) * 3600


def test_an_arc_goes_to_its_source_and_back(lensctl, daemon, sphere, tmp_path):
    turn = 0.08 / 3600 * np.array([np.cos(0.5), np.sin(0.5)])
    keys = {
        "NAXIS1": 400,
        "NAXIS2": 400,
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": 150,
        "CRVAL2": -60,
        "CRPIX1": 200.3,
        "CRPIX2": 200.6,
    }
    header = fits.Header(
        keys
        | {"CD1_1": -turn[0], "CD1_2": turn[1], "CD2_1": turn[1], "CD2_2": turn[0], "BUNIT": "nJy"}
    )
    fits.writeto(image := tmp_path / "arc.fits", seen(*offsets(header)), header)
    (region := tmp_path / "arc.reg").write_text(
        "icrs\n" + circle(12, 3, 9) + circle(0, 0, einstein(2) + 0.3, "-")
    )
    outputs = "-o", tmp_path / "s.fits", "--counter-images", tmp_path / "c.fits"
    found = lensctl(
        "delens",
        sphere[0],
        image,
        "--z-source",
        2,
        "--region",
        region,
        *outputs,
        *sphere[1],
        "--json",
    )
    for name, truth in (("s.fits", blob), ("c.fits", seen)):
        values, written = fits.getdata(tmp_path / name, header=True)
        x, y = offsets(written)
        # A pixel is flat, and so errs by up to its half-width times the steepest slope.
        np.testing.assert_allclose(values, truth(x, y), atol=0.04 * 2.43)
        for place in (x, y):
            assert np.average(place, weights=values) == pytest.approx(
                np.average(place, weights=truth(x, y)), abs=0.005
            )
        assert written["BUNIT"] == "nJy"
    x, y = np.meshgrid(np.arange(0.7, 3.3, 0.01), np.arange(-0.8, 1.8, 0.01))
    bright = np.average(1 + einstein(2) / np.hypot(x, y), weights=blob(x, y))
    assert (
        found["magnification"] == pytest.approx(bright, rel=0.003)
        and found["low"] < 0.99 * bright < 1.01 * bright < found["high"]
    )
    assert found["source_flux"] * 0.08**2 == pytest.approx(2 * np.pi * 0.25**2, rel=0.003)
    model = lensd.Model.read(sphere[0])
    both = daemon.client.delens(model, image, 2, model.stated)
    assert both.magnification.value == pytest.approx(2 * (bright - 1), rel=0.003)
    assert both.source.values.max() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(both.coverage[both.source.values > 0.01], 2, atol=0.05)


def test_a_mosaic_is_read_only_around_the_arc(lensctl, sphere, tmp_path):
    keys = {
        "SIMPLE": True,
        "BITPIX": -32,
        "NAXIS": 2,
        "NAXIS1": 20000,
        "NAXIS2": 20000,
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
    }
    header = fits.Header(
        keys
        | {
            "CRVAL1": 150,
            "CRVAL2": -60,
            "CRPIX1": 1e4,
            "CRPIX2": 1e4,
            "CDELT1": -2e-5,
            "CDELT2": 2e-5,
        }
    )
    with (image := tmp_path / "mosaic.fits").open(
        "wb"
    ) as file:  # which has no pixels past its middle rows
        file.write(header.tostring().encode())
        file.truncate(2880 * 300000)
    (region := tmp_path / "arc.reg").write_text("icrs\n" + circle(2 * einstein(2), 0, 1))
    command = "delens", sphere[0], image, "--z-source", 2, "-o", tmp_path / "s.fits"
    assert lensctl(*command, "--region", region, "--json")["magnification"] == pytest.approx(
        2, rel=0.01
    )
    assert "give a region" in lensctl(*command, status=1).stderr


def test_init_places_the_halos_and_keeps_the_ids(lensctl, tmp_path):
    for name in ("images.cat", "members.cat"):
        shutil.copy(CLUSTER / name, tmp_path)
    command = (
        "init",
        "--images",
        tmp_path / "images.cat",
        "--members",
        tmp_path / "members.cat",
        "--z-lens",
        0.35,
        "-o",
        tmp_path / "new.par",
    )
    lensctl(*command)
    assert "exists" in lensctl(*command, status=1).stderr
    (model, said), true = read_noting(tmp_path / "new.par"), lensd.Model.read(INPUT, best=TRUTH)
    assert (
        not said
        and model.images["id"].tolist() == true.images["id"].tolist()
        and "multfile 1 images.cat" in (tmp_path / "new.par").read_text()
    )
    priors = {parameter.name: parameter.prior for parameter in model.parameters}
    for number, halo in enumerate(np.sort(true.halos(), order="v_disp")[:-3:-1], 1):
        shift = {axis: model.images[axis][0] - true.images[axis][0] for axis in "xy"}
        for name, value in (
            ("x", halo["x"] + shift["x"]),
            ("y", halo["y"] + shift["y"]),
            ("sigma", halo["v_disp"]),
            ("rc", halo["core"]),
        ):
            assert priors[f"O{number} : {name}"].low < value < priors[f"O{number} : {name}"].high
    assert (
        lensd.init(
            tmp_path / "images.cat", tmp_path / "members.cat", 0.35, tmp_path / "again.par"
        ).hash
        == model.hash
    )
