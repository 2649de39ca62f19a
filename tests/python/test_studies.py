"""predict, magnify, mass and maps, on an isothermal sphere, where all have closed forms."""

import csv
import re

import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.wcs import WCS

import lensd
from conftest import CLUSTER, INPUT, TRUTH

UNIVERSE = FlatLambdaCDM(70, 0.3)
DISTANCE = UNIVERSE.angular_diameter_distance
SPEEDS = np.random.default_rng(0).normal(1000, 20, 37)
SPHERE = (
    "potential; profile 0; v_disp 1000; z_lens 0.3; end; "
    "limit; v_disp 1 500 1500; end; field; dmax 40; end"
)


def radius(z, speed=1000.0):
    return 4 * 648000 * (speed / 299792.458) ** 2 * (DISTANCE(0.3, z) / DISTANCE(z)).value


def sky(x, y):
    return 110 - np.asarray(x) / 3600 / np.cos(np.radians(-73)), -73 + np.asarray(y) / 3600


def interval(values):
    return np.percentile(values, [50, 16, 84], axis=0)


def days_per_arcsec2(z):
    return (
        1.3 * DISTANCE(0.3) * DISTANCE(z) / DISTANCE(0.3, z) / constants.c * u.arcsec.to("rad") ** 2
    ).to_value("d")


@pytest.fixture
def sphere(write_par):
    return write_par(SPHERE, "110 -73")


@pytest.fixture
def chain(tmp_path):
    rows = "".join(f"{speed!r} {abs(speed - 1000)}\n" for speed in SPEEDS.tolist())
    (tmp_path / "bayes.dat").write_text("#O1 : sigma (km/s)\n#Chi2\n" + rows)
    return tmp_path / "bayes.dat"


def test_predict_finds_the_counter_image_and_its_delay(lensctl, daemon, sphere, chain, tmp_path):
    options = ["--image", *sky(30, 0), 2, "--regions", tmp_path / "r.reg", "--json"]
    seen, other = lensctl("predict", sphere, *options)["images"]
    inner = 2 * radius(2) - 30
    assert (seen["x"], seen["observed"], seen["parity"], seen["delay_days"]) == (
        pytest.approx(30),
        True,
        1,
        0,
    )
    assert (other["ra"], other["dec"]) == pytest.approx(sky(-inner, 0), abs=1e-8)
    assert (
        other["magnification"] == pytest.approx(inner / (inner - radius(2)))
        and other["type"] == "saddle"
    )
    assert other["delay_days"] == pytest.approx(
        days_per_arcsec2(2) * (900 - inner**2) / 2, rel=1e-6
    )
    assert len(re.findall(r"circle\(.*text=\{image", (tmp_path / "r.reg").read_text())) == 2
    other = lensctl("predict", sphere, *options, "--bayes", chain)["images"][1]
    inner = 2 * radius(2, SPEEDS) - 30
    delays = interval(days_per_arcsec2(2) * (900 - inner**2) / 2)
    np.testing.assert_allclose(
        [other[key] for key in ("delay_days", "delay_low", "delay_high")], delays, 1e-6
    )
    where, model = SkyCoord(*sky(30, 0), unit="deg").galactic, lensd.Model.read(sphere)
    table = daemon.client.predict(model, where, 2, samples=chain).to_table()
    np.testing.assert_allclose(list(table["x", "x_low", "x_high"][1]), interval(-inner), atol=1e-5)
    assert table["delay_days"].unit == u.day and table["found"][1] == 1


def test_predict_lists_what_nobody_has_observed(lensctl, tmp_path):
    lines = (CLUSTER / "images.cat").read_text().splitlines()
    withheld = next(line for line in lines if line.startswith("1.3"))
    (tmp_path / "fewer.cat").write_text("\n".join(line for line in lines if line != withheld))
    whole = lensctl("chi2", INPUT, "--best", TRUTH, "--json")["images"]
    x, y = next((image["x"], image["y"]) for image in whole if image["id"] == "1.3")
    images = lensctl(
        "predict", INPUT, "--best", TRUTH, "--images", tmp_path / "fewer.cat", "--json"
    )["images"]
    assert not any(image["observed"] for image in images)
    assert min(np.hypot(i["x"] - x, i["y"] - y) for i in images if i["source"] == "1") < 1


def test_magnify_reads_any_table_and_writes_no_formula(lensctl, daemon, sphere, chain, tmp_path):
    x, z, names = (
        np.array([35, -8, 50, 20, 9]),
        [2, 6, 1, 0.1, -99],
        ["=1+1", 'a "b", c', "}; x", "-7", "@"],
    )
    with (tmp_path / "in.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [
                ["z", "flux", "DEC", "name", "RA"],
                *zip(z, "abcde", sky(x, 0 * x)[1], names, sky(x, 0)[0], strict=True),
            ]
        )
    objects = lensctl("magnify", sphere, tmp_path / "in.csv", "--bayes", chain, "--json")["objects"]
    assert [one["id"] for one in objects] == names
    assert [one["magnification"] for one in objects[3:]] == [1, None]
    table = daemon.client.magnify(
        lensd.Model.read(sphere), tmp_path / "in.csv", samples=SPEEDS[:, None]
    )
    for one, row, r, redshift in zip(objects[:3], table, abs(x), z, strict=False):
        kappa = radius(redshift, SPEEDS) / (2 * r)
        np.testing.assert_allclose(
            [one[key] for key in ("magnification", "low", "high")], interval(1 / (1 - 2 * kappa))
        )
        np.testing.assert_allclose(
            [row[key] for key in ("gamma", "gamma_low", "gamma_high")], interval(kappa)
        )
    best = lensctl(
        "magnify", sphere, tmp_path / "in.csv", "--bayes", chain, "--best", sphere, "--json"
    )["objects"][0]
    assert (best["kappa"], best["low"]) == pytest.approx((radius(2) / 70, objects[0]["low"]))
    done = lensctl("magnify", sphere, tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    assert "in.csv:6: this row has no redshift" in done.stderr and "starting values" in done.stderr
    with (tmp_path / "out.csv").open() as file:
        assert [row["id"] for row in csv.DictReader(file)] == ["'=1+1", *names[1:4], "'@"]
    lensctl("predict", sphere, "--catalogue", tmp_path / "in.csv", "--regions", tmp_path / "r.reg")
    assert all(
        re.fullmatch(r"circle\(.*\) # color=\w+ text=\{[^{};]*\}", line)
        for line in (tmp_path / "r.reg").read_text().splitlines()[3:]
    )


def test_mass_and_einstein_radius(lensctl, daemon, sphere, chain):
    def mass(kpc, speed=1000.0):
        return (np.pi * (speed * u.km / u.s) ** 2 * kpc * u.kpc / constants.G).to_value("Msun")

    result = lensctl("mass", sphere, "--radius-kpc", 200, "--profile", 4, "--z-source", 2, "--json")
    assert [row["mass"] for row in result["profile"]] == pytest.approx(
        mass(np.arange(50, 201, 50)), rel=1e-5
    )
    assert (result["mass"], result["einstein_radius"]) == pytest.approx(
        (mass(200), radius(2)), rel=1e-4
    )
    result = lensctl(
        "mass", sphere, "--radius-kpc", 200, "--z-source", 2, "--bayes", chain, "--json"
    )
    np.testing.assert_allclose(
        [result[key] for key in ("mass", "low", "high")], interval(mass(200, SPEEDS)), 1e-5
    )
    np.testing.assert_allclose(
        [result[f"einstein_{end}"] for end in ("radius", "low", "high")],
        interval(radius(2, SPEEDS)),
        2e-4,
    )
    point = lensd.Model(
        [lensd.Halo(7, 30, 0, core=3), lensd.Halo(7, -900, 0, core=5)],
        z_lens=0.3,
        reference=(110, -73),
    )
    centre = SkyCoord(*sky(28, 1), unit="deg")
    masses = daemon.client.mass(point, [1, 10] * u.arcsec, centre=centre)["mass"]
    expected = (
        constants.c**2 / (4 * constants.G) * DISTANCE(0.3) * (3 * u.arcsec.to("rad")) ** 2
    ).to_value("Msun")
    np.testing.assert_allclose(masses / expected, [0, 1], atol=1e-5)
    own = daemon.client.einstein_radius(point, 2, centre=SkyCoord(*sky(29, 0), unit="deg")).value
    assert own == pytest.approx(3 * np.sqrt(point.efficiency(2)), rel=1e-3)


def test_maps_of_potential_time_and_mass(lensctl, sphere, tmp_path):
    r, out = np.hypot(*np.meshgrid(*[np.linspace(-40, 40, 50)] * 2)), tmp_path / "map.fits"
    per_pixel = (
        (1000 * u.km / u.s) ** 2 / (2 * constants.G) * DISTANCE(0.3) * u.arcsec.to("rad")
    ).to_value("Msun")
    edges = np.linspace(-40 - 40 / 49, 40 + 40 / 49, 51) + 1e-13
    within = edges * np.arcsinh(edges[:, None] / abs(edges))  # half of the integral of 1 / r
    expected = {
        "potential": radius(2) * r,
        "time": days_per_arcsec2(2) * radius(2) * (radius(2) / 2 - r),
        "mass": per_pixel * np.diff(np.diff(within + within.T), axis=0),
    }
    for kind, values in expected.items():
        lensctl("map", sphere, "--kind", kind, "--z-source", 2, "--size", 50, "-o", out)
        np.testing.assert_allclose(fits.getdata(out), values, rtol=3e-4 if kind == "mass" else 1e-5)
        assert u.Unit(fits.getheader(out)["BUNIT"])


@pytest.fixture
def turned(tmp_path):
    """An image at 35 degrees, with distortion, in an extension."""
    c, s = 0.5 / 3600 * np.cos(0.61), 0.5 / 3600 * np.sin(0.61)
    cards = {
        "CTYPE1": "RA---TAN-SIP",
        "CTYPE2": "DEC--TAN-SIP",
        "CRVAL1": 110.01,
        "CRVAL2": -73.002,
    }
    cards |= {"CRPIX1": 40, "CRPIX2": 20, "CD1_1": -c, "CD1_2": s, "CD2_1": s, "CD2_2": c}
    cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-5, "B_1_1": -2e-5}
    image = fits.ImageHDU(np.zeros((60, 90), "f4"), fits.Header(cards))
    fits.HDUList([fits.PrimaryHDU(), image]).writeto(tmp_path / "image.fits")
    where = WCS(image.header).pixel_to_world(*np.meshgrid(np.arange(90), np.arange(60)))
    x, y = (110 - where.ra.deg) * np.cos(np.radians(73)) * 3600, (where.dec.deg + 73) * 3600
    return tmp_path / "image.fits", where, x, y


def test_maps_take_an_images_pixels(lensctl, daemon, sphere, chain, turned, tmp_path):
    (image, where, x, y), out = turned, tmp_path / "map.fits"
    lensctl(
        "map",
        sphere,
        "--kind",
        "kappa",
        "--z-source",
        2,
        "--like",
        image,
        "--bayes",
        chain,
        "-o",
        out,
    )
    expected = interval(radius(2, SPEEDS)[:, None, None] / (2 * np.hypot(x, y)))
    with fits.open(out) as hdus:
        hdus.verify("exception")
        np.testing.assert_allclose(
            [hdus[name].data for name in (0, "LOW", "HIGH")], expected, rtol=1e-6
        )
        assert (
            WCS(hdus["LOW"].header).pixel_to_world(89, 59).separation(where[59, 89]).arcsec < 1e-5
        )
    ours = daemon.client.map(lensd.Model.read(sphere), "kappa", 2, like=image, samples=chain)
    np.testing.assert_allclose([ours.values, ours.low, ours.high], expected, rtol=1e-6)
    assert (
        "no image whose"
        in lensctl(
            "map", sphere, "--kind", "mass", "--like", write_blank(tmp_path), "-o", out, status=1
        ).stderr
    )


def write_blank(folder):
    fits.writeto(folder / "blank.fits", np.zeros((3, 3)))
    return folder / "blank.fits"


def test_percentile_maps_by_the_tree_are_those_of_direct_sums(daemon, model, truth):
    samples = truth * (1 + 0.01 * np.random.default_rng(0).standard_normal((9, len(truth))))
    for kind in ("gamma", "deflection"):
        result = daemon.client.map(model, kind, 2, size=(310, 250), samples=samples)
        xy = np.stack(
            np.meshgrid(np.linspace(-80, 80, 310)[::7], np.linspace(-80, 80, 250)[::7]), -1
        )
        fields = np.array(
            [daemon.client.points(model, xy, row, z=2, derivatives=True) for row in samples]
        )
        each = (
            np.hypot(fields[..., 3], fields[..., 4])
            if kind == "gamma"
            else np.moveaxis(fields[..., :2], -1, 1)
        )
        np.testing.assert_allclose(
            np.array([result.values, result.low, result.high])[..., ::7, ::7],
            interval(each),
            atol=2e-5,
            rtol=1e-6,
        )


def test_the_archives_maps_run_along_the_pixels(daemon, sphere, turned, tmp_path):
    image, _, x, y = turned
    name = "hlsp_frontier_model_x_team"
    daemon.client.write_archive(
        lensd.Model.read(sphere), tmp_path, name=f"{name}_v1", like=image, samples=[[900], [1100]]
    )

    def load(kind):
        return fits.getdata(tmp_path / f"{name}_v1_{kind}.fits")

    r, far = np.hypot(x, y), np.hypot(x, y) > 6
    kappa = (
        np.gradient(load("x-pixels-deflect"), axis=1)
        + np.gradient(load("y-pixels-deflect"), axis=0)
    ) / 2
    np.testing.assert_allclose(
        kappa[1:-1, 1:-1][far[1:-1, 1:-1]], load("kappa")[1:-1, 1:-1][far[1:-1, 1:-1]], rtol=0.01
    )
    np.testing.assert_allclose(
        np.hypot(load("x-arcsec-deflect"), load("y-arcsec-deflect")), load("psi") / r, rtol=1e-3
    )
    np.testing.assert_allclose(load("z04-magnif"), abs(r / (r - radius(4))), rtol=1e-4)
    np.testing.assert_allclose(
        fits.getdata(tmp_path / f"range/{name}-map001_v1_gamma.fits"),
        1.21 * load("gamma"),
        rtol=1e-5,
    )


def test_inputs_are_never_overwritten_and_degrees_are_noticed(lensctl, write_par, chain, tmp_path):
    path = write_par(
        SPHERE + "; image; multfile 1 seen.cat; end", "110 -73", seen="1.1 110 -73.01 1 1 0 2 0\n"
    )
    (tmp_path / "link").symlink_to(path)
    for target in (path, tmp_path / "link", tmp_path / "seen.cat", chain):
        before = target.read_bytes()
        done = lensctl("map", path, "--kind", "mass", "--bayes", chain, "-o", target, status=1)
        assert "being read" in done.stderr and target.read_bytes() == before
    assert "being read" in lensctl("gradient", path, "-o", tmp_path / "seen.cat", status=1).stderr
    assert (
        "looks like RA and Dec" in lensctl("images", path, "--source", 110.001, -72.993, 2).stderr
    )
    images = lensctl("images", path, "--source-sky", "07:20:00", "-72:59:55", 2, "--json")["images"]
    assert [image["y"] for image in images] == pytest.approx([5 + radius(2), 5 - radius(2)])
    assert "far from the reference" in lensctl("predict", path, "--image", 3, 4, 2, status=1).stderr


def test_chi2_gives_its_degrees_of_freedom_its_worst_images_and_chires(lensctl, model, tmp_path):
    result = lensctl("chi2", INPUT, "--best", TRUTH, "--chires", tmp_path / "c.dat", "--json")
    assert result["dof"] == 2 * (model.image_count - len(model.family_names)) - len(
        model.parameters
    )
    worst = max(result["images"], key=lambda image: image["chi2"])
    assert f"The worst images: {worst['id']} (" in lensctl("chi2", INPUT, "--best", TRUTH).stdout
    lines = [line.split() for line in (tmp_path / "c.dat").read_text().splitlines()]
    row = next(line for line in lines if line[1:2] == [worst["id"]] and line[3] == "1")
    assert [float(row[i]) for i in (4, 10, 11)] == pytest.approx(
        [worst["chi2"], -worst["dx"], worst["dy"]], abs=0.006
    )
    assert lines[-2] == ["chitot", f"{result['chi2']:.2f}"]
