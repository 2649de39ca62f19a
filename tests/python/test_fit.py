"""lensd-fit, run as a user runs it."""

import json
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import dynesty
import numpy as np
import pytest

import lensd
from conftest import CASES, CLUSTER, ROOT
from lensd.fit import cli
from lensd.fit.diagnose import evidence
from lensd.fit.diagnose.convergence import assess
from lensd.fit.report import results  # noqa: F401 (loaded once, for every fork)
from lensd.fit.sample import nuts  # noqa: F401
from lensd.fit.search.modes import find_modes
from lensd.fit.space import Space
from lensd.fit.store.checkpoint import Checkpoint
from lensd.fit.target import Target

STORED = ROOT / "tests/data/checkpoint-1"
STORED_DRAWS = ROOT / "tests/data/checkpoint-2"
WRAP = CASES / "angle-wrap/input.par"


def run_forked(arguments, folder):
    """As a command, but without importing everything again."""

    def child():
        for name, number in (("stdout", 1), ("stderr", 2)):
            os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT), number)
            setattr(sys, name, os.fdopen(number, "w"))
        sys.argv = ["lensd-fit", *arguments]
        sys.exit(cli.main())

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    said = [(folder / name).read_bytes().decode() for name in ("stdout", "stderr")]
    return subprocess.CompletedProcess(arguments, process.exitcode, *said)


@pytest.fixture
def fit(daemon, tmp_path_factory):
    def run(*arguments, status=0, wait=True):
        arguments = ["--endpoint", daemon.endpoint, *map(str, arguments)]
        if not wait:
            command = [sys.executable, "-m", "lensd.fit", *arguments]
            return subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
            )
        done = run_forked(arguments, tmp_path_factory.mktemp("said"))
        assert done.returncode == status and "\r" not in done.stderr, done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done

    return run


def target_of(model, daemon, method):
    likelihood = lensd.Likelihood(model, daemon.endpoint)
    return Target(likelihood, Space(likelihood), method)


@pytest.mark.parametrize("options", [[], ["--method", "image"]])
def test_angles_are_periodic_and_the_evidence_is_dynestys(fit, daemon, tmp_path, options):
    summary = fit(WRAP, "-o", tmp_path, "--json", *options)
    angles = lensd.Model.read(WRAP).read_bayes(tmp_path / "bayes.dat")[0][:, 1]
    assert summary["converged"] and (angles < 90).mean() == pytest.approx(0.26, abs=0.07)
    angle = summary["parameters"][1]
    assert ((angle["median"] + 90) % 180 - 90, angle["plus"]) == pytest.approx(
        (-0.13, 0.2), abs=0.04
    )
    if options:
        return
    likelihood = lensd.Likelihood(WRAP.with_name("centred.par"), daemon.endpoint)
    nested = dynesty.NestedSampler(
        likelihood.log_likelihood,
        likelihood.prior_transform,
        3,
        nlive=150,
        bootstrap=0,
        rstate=np.random.default_rng(0),
    )
    nested.run_nested(print_progress=False)
    error = np.hypot(nested.results.logzerr[-1], summary["own_log_evidence_error"])
    assert summary["own_log_evidence"] == pytest.approx(nested.results.logz[-1], abs=3 * error)


def test_the_evidence_has_a_closed_form_for_one_velocity(daemon):
    """Two opposite images of a sphere are each off by the error of its Einstein radius."""
    halos = [lensd.Halo(0, v_disp=lensd.Uniform(500, 1200))]
    model = lensd.Model(halos, z_lens=0.3, families=[lensd.Family(2, [[20, 0], [-10, 0]], 0.05)])
    speed = 299792.458 * np.sqrt(15 / (4 * 648000 * model.efficiency(2)))
    width = 0.05 / np.sqrt(2) * speed / 30
    target = target_of(model, daemon, "image")
    draws = np.random.default_rng(0).normal(speed, width, (4, 500, 1))
    found = evidence.estimate(target, target.space.units(draws), [[0, 1, 2, 3]], 0)
    expected = np.log(np.sqrt(2 * np.pi) * width / 700 / (2 * np.pi * 0.05**2) ** 2)
    assert found.error < 0.01 and found.log == pytest.approx(expected, abs=4 * found.error + 1e-4)


def test_edges_and_loose_parameters_are_spoken_of(fit, write_par, tmp_path):
    halo = "potential; profile 1; v_disp 800; z_lens 0.3; ellipticity {}; end; limit; {}; end;"
    seen = "image; multfile 1 seen.cat; sigposArcsec 0.1; end"
    pair = "#REFERENCE 3 150 -60\n1.1 20 0 1 1 0 2 0\n1.2 -10 0 1 1 0 2 0\n"
    path = write_par(halo.format(0, "v_disp 1 500 815; angle_pos 1 0 180") + seen, seen=pair)
    notes = " ".join(fit(path, "-o", tmp_path / "a", "--json", "--draws", 50)["warnings"])
    assert "sigma presses on the upper edge" in notes and "theta is not constrained" in notes


def test_separate_modes_are_spoken_of_and_hold_their_true_shares(fit, daemon, write_par, tmp_path):
    """A second sphere may lie on either side of the line of the images."""
    first = "potential; profile 0; v_disp 700; z_lens 0.3; end; limit; end;"
    second = "potential; profile 0; v_disp 450; x_centre 4; z_lens 0.3; end;"
    seen = "image; multfile 1 seen.cat; sigposArcsec 0.1; end"
    pair = "#REFERENCE 3 150 -60\n1.1 18 0 1 1 0 2 0\n1.2 -10 0 1 1 0 2 0\n"
    path = write_par(f"{first}{second} limit; y_centre 3 12 20; end; {seen}", seen=pair)
    summary = fit(path, "-o", tmp_path / "fit", "--json", "--draws", 50)
    assert summary["converged"] is False and len(summary["modes"]) == 2
    assert "2 separate modes, with chi2" in summary["warnings"][0]

    summary = fit(path, "-o", tmp_path / "fit", "--json", "--overwrite")
    likelihood, y = lensd.Likelihood(path, daemon.endpoint, method="smooth"), np.r_[-80:80:0.02]
    density = 0.02 * np.exp(likelihood.log_prob(y[:, None]))
    below = density[y < 0].sum() / density.sum()
    assert summary["converged"] and "they hold" in summary["warnings"][0] and 0.1 < below < 0.4
    assert min(mode["share"] for mode in summary["modes"]) == pytest.approx(below, abs=0.01)
    samples = likelihood.model.read_bayes(tmp_path / "fit/bayes.dat")[0]
    assert (samples < 0).mean() == pytest.approx(below, abs=2 / np.sqrt(len(samples)))
    assert summary["log_evidence"] == pytest.approx(np.log(density.sum()), abs=0.03)


def test_a_poor_fit_is_softened_more_and_says_so(fit, write_par, tmp_path):
    halo = "potential; profile 0; v_disp 800; z_lens 0.3; end; limit; v_disp 1 500 1200; end;"
    bent = "#REFERENCE 3 150 -60\n1.1 20 0 1 1 0 2 0\n1.2 -10 2 1 1 0 2 0\n"
    path = write_par(halo + "image; multfile 1 seen.cat; sigposArcsec 0.1; end", seen=bent)
    short = path, "-o", tmp_path / "fit", "--draws", 10, "--overwrite"
    said = fit(*short).stderr
    assert "with a softening of 0.1" in said and "the stated errors are too small" in said
    assert fit(*short, "--json")["softening"] == 0.1
    assert fit(*short, "--json", "--restart", "--softening", 0.03)["softening"] == 0.03
    # The predictions lie on one line through the centre, which halves the images' bend.
    misfit = np.hypot(20, np.hypot(10, 2)) * np.sin(np.arctan(0.2) / 2)
    for sigma, factors in ((0.4, [misfit / 0.4]), (1.0, [])):
        said = " ".join(fit(*short, "--json", "--restart", "--sigma", sigma)["warnings"])
        found = [float(factor) for factor in re.findall(r"a factor of about ([\d.]+):", said)]
        assert found == pytest.approx(factors, rel=0.04)


def test_the_mode_of_abell_s1063_is_as_good_as_the_record(daemon, published):
    target = target_of(published / "abell-s1063/SMACS2248_HFF_NE.par", daemon, "smooth")
    search = find_modes(target, 8, np.random.default_rng(0))
    assert search.hits >= 3
    assert target.likelihood.chi2(target.space.vectors(search.modes[0].unit)).chi2 <= 1.1 * 66.69


def interrupt(fit, arguments, grown, size, stop):
    with fit(*arguments, wait=False) as process:
        while not grown.exists() or grown.stat().st_size < size:
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(stop)
        out, errors = process.communicate()
    if stop == signal.SIGINT:
        assert process.returncode == 130 and not out
        assert errors.splitlines()[1:] == ["lensd-fit: interrupted; the same command resumes"]


def test_interrupted_walkers_end_with_the_same_chain_and_overwrite_nothing(fit, tmp_path):
    small = [STORED / "input.par", "--steps", 900, "--starts", 2, "-o"]
    fit(*small, tmp_path / "whole")
    chain = tmp_path / "broken/chain.f64"
    for stop, size in ((signal.SIGINT, 20000), (signal.SIGKILL, 200000)):
        interrupt(fit, [*small, chain.parent], chain, size, stop)
    with chain.open("ab") as file:
        file.write(b"half a step")
    assert "another model" in fit(*small, chain.parent, "--sigma", 9, status=1).stderr
    assert "resuming" in fit(*small, chain.parent).stderr
    for name in ("chain.f64", "bayes.dat", "best.par"):
        assert (chain.parent / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    (chain.parent / "best.par").write_text("edited")
    assert "--overwrite" in fit(*small, chain.parent, status=1).stderr
    assert (chain.parent / "best.par").read_text() == "edited"


def test_interrupted_chains_keep_their_draws(fit, tmp_path):
    draws = tmp_path / "draws.f64"
    interrupt(fit, [WRAP, "-o", tmp_path], draws, 1, signal.SIGINT)
    before = draws.read_bytes()
    assert "another model" in fit(WRAP, "-o", tmp_path, "--sigma", 9, status=1).stderr
    done = fit(WRAP, "-o", tmp_path, "--draws", 20)
    assert "resuming at draw" in done.stderr and "NOT CONVERGED" in done.stderr
    assert draws.read_bytes().startswith(before)


def test_a_stored_checkpoint_of_format_1_resumes(fit, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert "resuming at step 3" in fit(STORED / "input.par", "-o", tmp_path, "--steps", 9).stderr
    assert Checkpoint.open(tmp_path).steps == 9
    assert (tmp_path / "chain.f64").read_bytes().startswith((STORED / "chain.f64").read_bytes())


def test_a_stored_checkpoint_of_format_2_resumes(fit, tmp_path):
    shutil.copytree(STORED_DRAWS, tmp_path, dirs_exist_ok=True)
    assert fit(STORED / "input.par", "-o", tmp_path, "--json")["converged"]
    assert (
        (tmp_path / "draws.f64").read_bytes().startswith((STORED_DRAWS / "draws.f64").read_bytes())
    )


def test_a_model_with_nothing_to_fit_makes_no_folder(fit, tmp_path):
    assert "no free parameter" in fit(CLUSTER / "truth.par", "-o", tmp_path / "x", status=1).stderr
    assert not list(tmp_path.iterdir())


def test_convergence_is_denied_to_chains_that_drift_or_stay_apart():
    free = lensd.Gaussian(0, 9)
    model = lensd.Model(
        [lensd.Halo(1, free, free)], z_lens=0.3, families=[lensd.Family(2, [[1, 1]])]
    )
    space, mixed = (
        Space(lensd.Likelihood(model)),
        np.random.default_rng(0).standard_normal((4, 500, 2)),
    )
    assert assess(space, mixed).converged
    assert len(assess(space, mixed + 9 * (np.arange(4) % 2)[:, None, None]).groups) == 2
    thin = mixed @ [[1, 1], [0.1, -0.1]] + [1, -1] * (np.arange(4) % 2)[:, None, None]
    assert assess(space, thin).groups == [[0, 2], [1, 3]]  # though each parameter overlaps
    for bad in (mixed + np.linspace(0, 1, 500)[:, None], mixed[:, :3], mixed[:, :60]):
        assert not assess(space, bad).converged
