"""lensd-fit, run as a user runs it."""

import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import stats

import lensd
from conftest import CLUSTER, INPUT, ROOT
from lensd.fit.checkpoint import Checkpoint
from lensd.fit.mode import find_mode
from lensd.fit.sampling import assess

STORED = ROOT / "tests/data/checkpoint-1"


@pytest.fixture
def fit(daemon):
    def run(*arguments, status=0, wait=True):
        command = [sys.executable, "-m", "lensd.fit", "--endpoint", daemon.endpoint, "--quiet"]
        command += map(str, arguments)
        if not wait:
            return subprocess.Popen(command)
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done

    return run


def test_a_short_fit_recovers_the_example_and_admits_that_it_is_short(
    fit, lensctl, tmp_path, model, truth
):
    done = fit(INPUT, "-o", tmp_path, "--steps", 300, "--starts", 8, "--json")
    summary = json.loads(done.stdout)
    assert "NOT CONVERGED" in done.stderr and summary["converged"] is False
    samples, recorded = model.read_bayes(tmp_path / "bayes.dat")
    offset = samples.mean(axis=0) - truth
    assert offset @ np.linalg.solve(np.cov(samples.T), offset) < stats.chi2.ppf(0.99, len(truth))
    assert (samples.std(axis=0) < 0.1 * lensd.Likelihood(model).prior_scale * 3).all()
    best = lensctl("chi2", INPUT, "--best", tmp_path / "best.par", "--json")
    assert best["chi2"] == pytest.approx(summary["chi2"], abs=1e-5)
    replayed = lensctl("replay", INPUT, tmp_path / "bayes.dat", "--json")["chi2"]
    np.testing.assert_allclose(replayed, recorded, atol=1e-4)
    for picture in ("corner.png", "cluster.png"):
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")


def test_the_mode_of_abell_s1063_is_as_good_as_the_record(daemon, published):
    likelihood = lensd.Likelihood(published / "abell-s1063/SMACS2248_HFF_NE.par", daemon.endpoint)
    mode = find_mode(likelihood, 8, np.random.default_rng(0), quiet=True)
    assert likelihood.chi2(mode.vector).chi2 <= 1.05 * 66.69


def test_an_interrupted_fit_ends_with_the_same_chain_and_overwrites_nothing(fit, tmp_path):
    small = [STORED / "input.par", "--steps", 1500, "--starts", 2, "-o"]
    fit(*small, tmp_path / "whole")
    chain = tmp_path / "broken/chain.f64"
    for stop, size in ((signal.SIGINT, 20000), (signal.SIGKILL, 200000)):
        with fit(*small, chain.parent, wait=False) as process:
            while not chain.exists() or chain.stat().st_size < size:
                time.sleep(0.005)
            process.send_signal(stop)
        assert process.returncode in (130, -signal.SIGKILL)
    with chain.open("ab") as file:
        file.write(b"half a step")
    assert "another model" in fit(*small, chain.parent, "--sigma", 9, status=1).stderr
    assert "resuming" in fit(*small, chain.parent).stderr
    for name in ("chain.f64", "bayes.dat", "best.par"):
        assert (chain.parent / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    (chain.parent / "best.par").write_text("edited")
    assert "--overwrite" in fit(*small, chain.parent, status=1).stderr
    assert (chain.parent / "best.par").read_text() == "edited"


def test_a_stored_checkpoint_of_format_1_resumes(fit, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert "resuming at step 3" in fit(STORED / "input.par", "-o", tmp_path, "--steps", 9).stderr
    assert Checkpoint.open(tmp_path).steps == 9
    assert (tmp_path / "chain.f64").read_bytes().startswith((STORED / "chain.f64").read_bytes())


def test_a_model_with_nothing_to_fit_makes_no_folder(fit, tmp_path):
    assert "no free parameter" in fit(CLUSTER / "truth.par", "-o", tmp_path / "x", status=1).stderr
    assert not list(tmp_path.iterdir())


def test_convergence_is_denied_to_chains_that_drift_or_stay_apart():
    mixed = np.random.default_rng(0).standard_normal((1000, 20, 3))
    assert assess(mixed).converged
    assert not assess(mixed + 3 * (np.arange(20) % 2)[:, None]).converged
    assert not assess(mixed + np.linspace(0, 3, 1000)[:, None, None]).converged
    assert not assess(mixed[:3]).converged
