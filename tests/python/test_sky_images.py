"""Maps on other people's pixels, and the headers of ours."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import lensd
from conftest import CASES

SIS = CASES / "like-scamp-pv/model.par"
MAP = "--kind", "kappa", "--z-source", 2
PLAIN = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRPIX1": 9.3,
    "CRPIX2": -4.1,
    "RADESYS": "ICRS",
    "CD1_1": -2e-4,
    "CD1_2": 1e-4,
    "CD2_1": 1.2e-4,
    "CD2_2": 2e-4,
}
SIP = {"A_ORDER": 3, "B_ORDER": 3, "A_2_0": 2e-3, "A_1_2": 1e-4, "B_1_1": -3e-3, "B_0_3": 5e-5}
PV = {
    "PV1_0": 1e-5,
    "PV1_1": 1.01,
    "PV1_4": 3.0,
    "PV1_5": -2.0,
    "PV2_1": 0.99,
    "PV2_2": 0.02,
    "PV2_6": 4.0,
    "PV2_7": 90.0,
}
HEADERS = {
    "sip": (SIP | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}, ""),
    "undeclared sip": (SIP, "SIP terms that its axis types do not declare"),
    "tpv": (PV | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}, ""),
    "scamp": (PV, "SCAMP's PV terms"),
    "fk5": ({"RADESYS": "FK5", "EQUINOX": 2000.0, "ZSOURCE": 6.0}, ""),
}
pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")


def offsets(wcs, shape, model):
    row, column = np.indices(shape)
    sky = wcs.pixel_to_world(column, row).icrs
    ra, dec = model.reference
    return np.array([(ra - sky.ra.deg) * np.cos(np.radians(dec)), sky.dec.deg - dec]) * 3600


def isothermal_kappa(model, xy):
    halo = model.halos()[0]
    radius = 4 * np.pi * (halo["v_disp"] / 299792.458) ** 2 * 648000 / np.pi * model.efficiency(2)
    return radius / (2 * np.hypot(xy[0] - halo["x"], xy[1] - halo["y"]))


@pytest.mark.parametrize("kind", HEADERS)
def test_c_python_and_astropy_give_one_grid(lensctl, daemon, tmp_path, kind):
    model, (keys, said) = lensd.Model.read(SIS), HEADERS[kind]
    header = fits.Header(
        PLAIN | dict(zip(("CRVAL1", "CRVAL2"), model.reference, strict=True)) | keys
    )
    fits.writeto(like := tmp_path / "like.fits", np.zeros((20, 30)), header)
    places = offsets(WCS(header), (20, 30), model)
    wanted = isothermal_kappa(model, places)

    done = lensctl("map", SIS, *MAP, "--like", like, "-o", tmp_path / "k.fits")
    assert said in done.stderr and bool(said) == ("warning" in done.stderr)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        own = daemon.client.map(model, "kappa", 2, like=like)
    own.write(tmp_path / "p.fits")
    lensctl(
        "map",
        SIS,
        "--kind",
        "deflection",
        "--z-source",
        2,
        "--like",
        like,
        "-o",
        tmp_path / "cube.fits",
    )
    for name in ("k.fits", "p.fits", "cube.fits"):
        written = fits.getheader(tmp_path / name)
        assert written["ZSOURCE"] == 2 and written.count("ZSOURCE") == 1
        np.testing.assert_allclose(
            offsets(WCS(written).celestial, (20, 30), model), places, atol=1e-6
        )
        lensctl(
            "map", SIS, *MAP, "--like", tmp_path / name, "-o", tmp_path / "again.fits"
        )  # by wcslib
        np.testing.assert_allclose(fits.getdata(tmp_path / "again.fits"), wanted, rtol=1e-6)
    np.testing.assert_allclose(
        [fits.getdata(tmp_path / "k.fits"), own.values], [wanted] * 2, rtol=1e-6
    )


def test_lookup_tables_are_refused_by_name_or_read(lensctl, daemon, tmp_path):
    par, like = CASES / "like-hst-lookup/model.par", CASES / "like-hst-lookup/flc.fits"
    assert (
        "lookup tables"
        in lensctl("map", par, *MAP, "--like", like, "-o", tmp_path / "k.fits", status=1).stderr
    )
    assert daemon.client.map(lensd.Model.read(par), "kappa", 2, like=like).values[
        0, 0
    ] == pytest.approx(0.30663, abs=1e-5)


def test_an_extension_can_be_chosen(lensctl, tmp_path):
    par, like, out = (
        CASES / "like-second-chip/model.par",
        CASES / "like-second-chip/two.fits",
        tmp_path / "k.fits",
    )
    assert "[SCI,1] is taken" in lensctl("map", par, *MAP, "--like", like, "-o", out).stderr
    assert not lensctl("map", par, *MAP, "--like", f"{like}[SCI,2]", "-o", out).stderr
    assert fits.getval(out, "CRPIX2") == 20.2
    assert (
        "no extension [ERR]"
        in lensctl("map", par, *MAP, "--like", f"{like}[ERR]", "-o", out, status=1).stderr
    )


def test_wcslib_reads_our_cubes_and_cdelt_is_back(lensctl, daemon, write_par, tmp_path):
    par, cube = (
        write_par("potential; profile 0; v_disp 900; z_lens 0.3; end; field; dmax 400; end"),
        tmp_path / "g.fits",
    )
    lensctl("gradient", par, "--size", 10, "-o", cube)
    header = fits.getheader(cube)
    assert header["CQDIS1"] == "TPD" and header["CDELT1"] == header["CD1_1"] == -header["CDELT2"]
    model = lensd.Model.read(par)
    own, like = (
        daemon.client.map(model, "kappa", 2, **grid) for grid in ({"size": 10}, {"like": cube})
    )
    np.testing.assert_allclose(like.values, own.values, rtol=1e-6)
    np.testing.assert_allclose(offsets(own.wcs, (10, 10), model)[:, -1, -1], 400, atol=1e-3)


def test_headers_describe_the_model_of_the_pixels(lensctl, tmp_path):
    folder = CASES / "chain-header"
    chain = folder / "input.par", "--bayes", folder / "bayes.dat", "--size", 4
    lensctl("map", *chain, "--kind", "time", "--z-source", 2, "-o", tmp_path / "t.fits")
    assert fits.getval(tmp_path / "t.fits", "H0") == 55
    lensctl("archive", *chain, "-o", tmp_path)
    samples = lensd.Model.read(folder / "input.par").read_bayes(folder / "bayes.dat")[0]
    assert [
        fits.getval(path, "H0") for path in sorted(tmp_path.glob("range/*kappa.fits"))
    ] == samples[:, -1].tolist()


def test_an_archive_keeps_no_older_samples(lensctl, tmp_path):
    folder = CASES / "archive-stale-samples"
    command = (
        "archive",
        folder / "input.par",
        "--size",
        4,
        "-o",
        tmp_path,
        "--bayes",
        folder / "bayes.dat",
        "--samples",
    )
    lensctl(*command, 4)
    (tmp_path / "range/other-map003_kappa.fits").touch()
    assert "removed 8 maps" in lensctl(*command, 2).stderr
    assert sorted(path.name[:12] for path in tmp_path.glob("range/*kappa.fits")) == [
        "model-map000",
        "model-map001",
        "other-map003",
    ]
