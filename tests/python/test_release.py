"""Today's programs beside those of each release, which .ci/releases builds."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lensd
from conftest import BIN, CLUSTER, INPUT, ROOT, TRUTH, Daemon

RELEASES = [Path(path) for path in os.environ.get("LENSD_RELEASES", "").split()]
pytestmark = pytest.mark.parametrize("release", RELEASES)
# At the true values, release 9aea18d walked past a nearer image of 5.5, which has the other parity.
CORRECTIONS = {"build-9aea18d": 0.7791 - 1.2711}
PROGRAM = f"""
import json, pickle, lensd
model = pickle.loads(pickle.dumps(lensd.Model.read("{INPUT}")))
truth = model.read_bayes("{CLUSTER / "truth.dat"}")[0][0]
client = lensd.Client()
print(json.dumps([
    lensd.Likelihood(model).log_prob(truth),
    client.chi2(model, truth, method="source", details=True).images["dx"].sum(),
    client.gradient(model, truth, size=40, precision="double").values.sum(),
    client.points(model, [[3, 4]], truth, derivatives=True).sum(),
    client.images(model, 5, 0, 3, truth)["x"].sum(),
]))
"""


@pytest.fixture
def old_daemon(release, tmp_path_factory):
    daemon = Daemon(tmp_path_factory.mktemp("d"), program=release / "build/bin/lensd")
    yield daemon
    daemon.stop()


def run(command, endpoint, **environment):
    environment = os.environ | {"LENSD_ENDPOINT": endpoint} | environment
    return json.loads(subprocess.check_output(command, env=environment))


def test_its_package_works_with_todays_daemon_and_library(release, old_daemon, daemon):
    command, path = [sys.executable, "-c", PROGRAM], str(release / "client/python")
    libraries = str(release / "build/lib/liblensd.so"), str(BIN.parent / "lib/liblensd.so")
    before = run(command, old_daemon.endpoint, PYTHONPATH=path, LENSD_LIBRARY=libraries[0])
    corrected = [before[0] - CORRECTIONS.get(release.name, 0) / 2, *before[1:]]
    for library in libraries:
        now = run(command, daemon.endpoint, PYTHONPATH=path, LENSD_LIBRARY=library)
        assert now == pytest.approx(corrected, abs=1e-3)
    assert run(command, old_daemon.endpoint) == pytest.approx(before, abs=1e-9)


def test_its_lensctl_works_and_its_json_keys_remain(release, old_daemon, daemon):
    old = release / "build/bin/lensctl"
    for command in (["chi2", INPUT, "--best", TRUTH], ["replay", INPUT, CLUSTER / "truth.dat"]):
        before = run([old, *command, "--json"], old_daemon.endpoint)
        for program, library in ((old, ""), (old, "lib/liblensd.so"), (BIN / "lensctl", "")):
            preload = str(BIN.parent / library) if library else ""
            now = run([program, *command, "--json"], daemon.endpoint, LD_PRELOAD=preload)
            assert now.keys() >= before.keys()
            corrected = np.add(before["chi2"], CORRECTIONS.get(release.name, 0))
            assert now["chi2"] == pytest.approx(corrected, abs=1e-3)


def test_its_daemon_refuses_what_it_lacks(release, old_daemon, model):
    for lacking, method in ((model, "joint"), (model.with_error_scale(), "source")):
        with pytest.raises(lensd.InvalidInput):
            old_daemon.client.chi2(lacking, method=method)
    if release.name != "build-9aea18d":
        return
    for options in (
        {"method": "smooth"},
        {"method": "tensor"},
        {"method": "source", "softening": 0.1},
        {"gradient": True},
        {"jacobian": True},
        {"skip_front": True},
    ):
        with pytest.raises(lensd.InvalidInput):
            old_daemon.client.chi2(model, **options)
    planes = lensd.Model([lensd.Halo(0, v_disp=900), lensd.Halo(0, 5, z=0.8)], z_lens=0.3)
    for ask in (
        lambda client: client.rays(model, [[1, 2]], 2),
        lambda client: client.images(planes, 1, 0, 2),
        lambda client: client.points(lensd.Model([lensd.Halo(7, core=1)]), [[1, 2]]),
        lambda client: client.cancel_client(1),
    ):
        with pytest.raises(lensd.InvalidInput):
            ask(old_daemon.client)


def test_its_keys_and_settings_open(release, tmp_path):
    subprocess.run([release / "build/bin/lensctl", "keygen", tmp_path / "old"], check=True)
    settings = (release / "systemd/lensd.conf").read_text().replace("/etc/lensd/server", "old")
    settings = re.sub(
        r"^#([a-z-]+ = )", r"\1", settings.replace("/etc/lensd/clients", "old.pub"), flags=re.M
    )
    (tmp_path / "c").write_text(settings)
    subprocess.run([BIN / "lensd", "--config", "c", "--check-config"], cwd=tmp_path, check=True)


def test_a_fit_says_that_its_daemon_is_too_old(release, old_daemon, model, tmp_path):
    with pytest.raises(lensd.InvalidInput, match="upgrade lensd there"):
        model.fit(tmp_path / "fit", endpoint=old_daemon.endpoint)
    assert not (tmp_path / "fit").exists()


def test_its_fit_keeps_its_summary_keys_and_goes_on(release, old_daemon, fit, tmp_path):
    if release.name == "build-9aea18d":
        pytest.skip("its lensd-fit needs other packages; tests/data/checkpoint-1 is its fit")
    options = [ROOT / "tests/data/checkpoint-1/input.par", "-o", tmp_path, "--json", "--overwrite"]
    before = run(
        [sys.executable, "-m", "lensd.fit", *options, "--steps", "20"],
        old_daemon.endpoint,
        PYTHONPATH=str(release / "client/python"),
        LENSD_LIBRARY=str(release / "build/lib/liblensd.so"),
    )
    now = fit(*options, "--steps", 30)
    assert now["steps"] == 30 and now.keys() >= before.keys()
    assert now["parameters"][0].keys() >= before["parameters"][0].keys()
