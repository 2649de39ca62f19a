"""The command line, and its files as other software reads them."""

import os
import pty
import re
import resource
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import lensd
from conftest import BIN, CLUSTER, INPUT, ROOT, TRUTH

PAPER = ROOT / "examples/paper-cluster.par"


def write_sis(folder, reference="3 359.999 -73.4", name="sis.par"):
    path = folder / name
    path.write_text(
        f"runmode\nreference {reference}\nend\n"
        "potential\nprofile 1\nx_centre 2\ny_centre -1\nv_disp 1000\nz_lens 0.3\nend\n"
        "cosmology\nH0 70\nomegaM 0.3\nomegaX 0.7\nend\nfield\ndmax 40\nend\nfinish\n"
    )
    radius = 4 * 648000 * (1000 / 299792.458) ** 2 * lensd.Model.read(path).efficiency(2)
    return path, radius


@pytest.mark.parametrize("dtype", ["f64", "f32"])
def test_gradient_writes_the_daemons_values_across_bands(lensctl, daemon, tmp_path, dtype):
    path, _ = write_sis(tmp_path)
    out, field = tmp_path / "a [map].fits", (-30, 50, -10, 25)
    options = ["--size", "901x700", "--field", *field, "--dtype", dtype, "--mask"]
    report = lensctl("gradient", path, *options, "-o", out, "--json")
    model, kind = lensd.Model.read(path), {"f64": "f8", "f32": "f4"}[dtype]
    same = daemon.client.gradient(model, size=(901, 700), field=field, dtype=kind, mask=True)
    with fits.open(out) as hdus:
        hdus.verify("exception")
        assert hdus[0].data.dtype == ">" + kind
        np.testing.assert_array_equal(hdus[0].data, same.values)
        np.testing.assert_array_equal(hdus["MASK"].data, same.mask)
    assert report["recomputed_fraction"] == pytest.approx(same.mask.mean())
    assert report["device"] == "cpu" and report["compute_seconds"] > 0


@pytest.mark.parametrize(("ra", "dec"), [(359.999, -73.4), (150.0, 2.2)])
@pytest.mark.parametrize("command", [["gradient"], ["map", "--kind", "kappa", "--z-source", "2"]])
def test_the_wcs_is_lenstools_frame(lensctl, tmp_path, ra, dec, command):
    path, _ = write_sis(tmp_path, f"3 {ra} {dec}")
    out = tmp_path / "map.fits"
    lensctl(*command, path, "--size", "21x11", "--field", -60, 100, -90, 10, "-o", out)
    header = fits.getheader(out)
    column, row = np.meshgrid(np.arange(21), np.arange(11))
    sky = WCS(header).celestial.pixel_to_world(column, row)
    west = -((sky.ra.deg - ra + 180) % 360 - 180) * np.cos(np.radians(dec)) * 3600
    np.testing.assert_allclose(west, -60 + 8 * column, atol=0.003)
    np.testing.assert_allclose((sky.dec.deg - dec) * 3600, -90 + 10 * row, atol=0.003)
    area = WCS(header).celestial.proj_plane_pixel_area().to_value("arcsec2")
    assert area == pytest.approx(8 * 10) and (header["H0"], header["OMEGAM"]) == (70, 0.3)
    assert WCS(header, key="A", naxis=2).wcs_pix2world(20, 0, 0) == pytest.approx([100, -90])


def test_maps_and_critical_lines_of_an_isothermal_sphere(lensctl, tmp_path):
    path, radius = write_sis(tmp_path, "3 10 0")
    x, y = np.meshgrid(np.linspace(-40, 40, 400) - 2, np.linspace(-40, 40, 400) + 1)
    r = np.hypot(x, y)
    expected = {
        "kappa": radius / (2 * r),
        "gamma": radius / (2 * r),
        "magnification": r / (r - radius),
        "deflection": radius * np.array([x, y]) / r,
    }
    for kind, values in expected.items():
        out, regions = tmp_path / "map.fits", tmp_path / "lines.reg"
        options = ["--kind", kind, "--z-source", 2, "--size", 400, "--regions", regions]
        lensctl("map", path, *options, "-o", out)
        np.testing.assert_allclose(fits.getdata(out), values, rtol=1e-8)
    for tag, distance in (("critical", radius), ("caustic", 0)):
        (line,) = re.findall(rf"polygon\((.*)\) .*{tag}", regions.read_text())
        ends = np.array(line.split(","), float).reshape(-1, 2)
        offsets = np.hypot(-(ends[:, 0] - 10) * 3600 - 2, ends[:, 1] * 3600 + 1)
        assert len(ends) > 800
        assert np.hypot(*(ends - np.roll(ends, 1, axis=0)).T).max() < 0.3 / 3600
        np.testing.assert_allclose(offsets, distance, atol=0.002)


def test_chi2_replay_and_images(lensctl, tmp_path):
    recorded = float(re.search(r"#Chi2pos: (\S+)", TRUTH.read_text())[1])
    result = lensctl("chi2", INPUT, "--best", TRUTH, "--json", cwd=tmp_path)
    assert result["chi2"] == pytest.approx(recorded, abs=1e-4) and result["lost"] == 0
    assert sum(image["chi2"] for image in result["images"]) == pytest.approx(result["chi2"])
    assert f"chi2 {recorded:.3f} over" in lensctl("chi2", INPUT, "--best", TRUTH).stdout
    named = ["--images", CLUSTER / "images.cat", "--sigma", 0.3, "--json"]
    assert lensctl("chi2", INPUT, "--best", TRUTH, *named)["chi2"] == pytest.approx(recorded / 4)
    grid = lensctl("chi2", INPUT, "--best", TRUTH, "--method", "grid", "--size", 800, "--json")
    assert grid["chi2"] == pytest.approx(recorded, rel=0.02) and grid["chi2"] != result["chi2"]
    replay = lensctl("replay", INPUT, CLUSTER / "truth.dat", "--json")
    assert replay["chi2"] == pytest.approx(replay["recorded"], abs=1e-4)
    path, radius = write_sis(tmp_path)
    images = lensctl("images", path, "--source", -1, -1, 2, "--json")["images"]
    assert [image["x"] for image in images] == pytest.approx([-1 - radius, -1 + radius])


def test_a_published_chain_replays(lensctl, published):
    folder = published / "abell-s1063"
    result = lensctl("replay", folder / "SMACS2248_HFF_NE.par", folder / "bayes.dat", "--json")
    assert np.isclose(result["chi2"], result["recorded"], rtol=0.01).sum() >= 0.95 * 1010


def test_mistakes_are_named(lensctl, tmp_path):
    shutil.copytree(CLUSTER, tmp_path / "c")
    odd = tmp_path / "c/input.par"
    odd.write_text(INPUT.read_text().replace("forme -2", "forme 6"))
    assert re.search("forme 6 .*--method", lensctl("chi2", odd, status=1).stderr)
    lensctl("chi2", odd, "--method", "source")
    (tmp_path / "c/images.cat").unlink()
    assert "images.cat: No such file" in lensctl("chi2", odd, status=1).stderr
    assert "no images" in lensctl("chi2", PAPER, status=1).stderr
    assert "not behind" in lensctl("images", PAPER, "--source", 0, 0, 0.1, status=1).stderr
    for wrong in (
        [],
        ["plot"],
        ["gradient", PAPER],
        ["chi2", INPUT, "--size", "0"],
        ["status", "-x"],
    ):
        assert lensctl(*wrong, status=2).stdout == ""
    assert "--z-source" in lensctl("map", "--help").stdout


def test_a_failure_leaves_the_old_file_and_nothing_else(lensctl, daemon, tmp_path):
    out = tmp_path / "old.fits"
    out.write_text("precious")
    tight = ["--method", "tree", "--dtype", "f32", "--tolerance", "1e-8"]
    assert "cannot be met" in lensctl("gradient", PAPER, *tight, "-o", out, status=1).stderr
    assert "65536" in lensctl("gradient", PAPER, "--size", 70000, "-o", out, status=1).stderr
    lensctl("gradient", PAPER, "-o", tmp_path, status=1)

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))

    lensctl("gradient", PAPER, "-o", out, status=1, preexec_fn=small_disk)
    command = [BIN / "lensctl", "--endpoint", daemon.endpoint, "gradient", PAPER]
    terminal, side = pty.openpty()
    with subprocess.Popen([*command, "--size", "6730", "-o", out], stderr=side) as process:
        assert b"%" in os.read(terminal, 100)  # the progress bar
        process.send_signal(signal.SIGINT)
    assert process.returncode == -signal.SIGINT
    assert list(tmp_path.iterdir()) == [out] and out.read_text() == "precious"


def test_users_text_stays_text(lensctl, daemon, tmp_path):
    nasty = "a\"\\\n\x1b[2J'é%s"
    path, _ = write_sis(tmp_path, name=nasty)
    report = lensctl("gradient", path, "--size", 4, "-o", tmp_path / f"{nasty}.fits", "--json")
    assert report["output"].endswith("a\"\\??[2J'é%s.fits")
    assert fits.getheader(tmp_path / f"{nasty}.fits")["MODEL"] == "a\"\\%0A%1B[2J'%C3%A9%s"
    long = write_sis(tmp_path, name="it's " * 40)[0]
    lensctl("gradient", long, "--size", 4, "-o", tmp_path / "long.fits")
    assert fits.getheader(tmp_path / "long.fits")["MODEL"] == long.name[:-1] + "%20"
    client = lensd.Client(daemon.endpoint, name=nasty)
    client.points(lensd.Model.read(path), [1, 2])
    with pytest.raises(lensd.InvalidInput):
        client.points(lensd.Model.read(path), [1, np.nan])
    assert "\x1b" not in lensctl("status").stdout + daemon.log.read_text()
    assert all(line.startswith("lensd: ") for line in daemon.log.read_text().splitlines())
    metrics = lensctl("status", "--prometheus").stdout
    sample = r'lensd_\w+(\{(\w+="([^"\\]|\\["\\])*",?)+\})? [-+.e\d]+'
    assert all(re.fullmatch(f"# (HELP|TYPE) .*|{sample}", line) for line in metrics.splitlines())
    assert 'lensd_errors_total{code="invalid"} 1' in metrics and "é%s" in metrics


def test_load_shows_in_the_status(lensctl):
    load = lensctl("load", INPUT, "--chains", 3, "--seconds", 0.5, "--json")
    status = lensctl("status", "--json")
    chains = [client for client in status["clients"] if client["name"].startswith("load chain")]
    assert len(chains) == 3
    assert sum(chain["rows"] for chain in chains) == round(
        load["rows_per_second"] * load["seconds"]
    )
    assert status["latency_seconds"]["chi2"]["p99"] > 0 and status["models"][0]["halos"] == 203


@pytest.mark.skipif(os.path.exists("/run/lensd/lensd.sock"), reason="a service is running here")
def test_a_private_daemon_says_so_and_dies_with_its_client(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    done = subprocess.run(
        [BIN / "lensctl", "chi2", INPUT], capture_output=True, text=True, check=True
    )
    assert "private daemon" in done.stderr and not list(tmp_path.iterdir())
    with subprocess.Popen([BIN / "lensctl", "load", INPUT], stderr=subprocess.PIPE) as process:
        process.stderr.readline()
        assert list(tmp_path.iterdir())
        process.kill()
    while list(tmp_path.iterdir()):
        time.sleep(0.02)
    monkeypatch.setenv("LENSD_ENDPOINT", f"ipc://{tmp_path}/nobody")
    done = subprocess.run([BIN / "lensctl", "status"], capture_output=True, text=True)
    assert done.returncode == 1 and "no answer from" in done.stderr
