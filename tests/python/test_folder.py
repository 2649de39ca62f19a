"""A fit's folder: resuming it, refusing what is stale, and naming it for a model."""

import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import lensd
from conftest import CASES, ROOT
from lensd.fit.store.checkpoint import Checkpoint

STORED = ROOT / "tests/data/checkpoint-1"
STORED_DRAWS = ROOT / "tests/data/checkpoint-2"
STORED_FOLDER = ROOT / "tests/data/checkpoint-3"
WRAP = CASES / "angle-wrap/input.par"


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


def edited(folder, old, new, name="input.par"):
    shutil.copytree(STORED, folder, dirs_exist_ok=True)
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    return folder / "input.par"


def test_a_stored_folder_of_format_3_opens_and_goes_on(fit, lensctl, tmp_path):
    shutil.copytree(STORED_FOLDER, tmp_path, dirs_exist_ok=True)
    stored = lensd.FitResult.read(tmp_path)
    assert len(stored.samples) == 40 and stored.model.stated == pytest.approx(stored.best)
    assert lensctl("replay", tmp_path, "--json")["chi2"] == pytest.approx(stored.chi2, abs=1e-4)
    assert fit(tmp_path, "--json", "--overwrite")["converged"]
    before = (STORED_FOLDER / "draws.f64").read_bytes()
    assert (tmp_path / "draws.f64").read_bytes().startswith(before)


def test_a_fit_that_resumes_ends_as_one_that_ran_through(fit, tmp_path):
    fit(WRAP, "-o", tmp_path / "whole")
    fit(WRAP, "-o", tmp_path / "parts", "--draws", 30)
    draws = tmp_path / "parts/draws.f64"
    with draws.open("ab") as file:
        file.write(bytes(3000))
    staging = tmp_path / "parts/.writing-1-left"
    staging.mkdir()
    said = fit(WRAP, "-o", tmp_path / "parts", "--overwrite").stderr
    assert "rows of draws.f64 are damaged" in said and not staging.exists()
    for name in ("bayes.dat", "best.par"):
        assert (tmp_path / "parts" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    with draws.open("r+b") as file:
        file.write(bytes(200))
    assert (
        "row 1 of draws.f64 is damaged" in fit(tmp_path / "parts", "--overwrite", status=1).stderr
    )


@pytest.mark.parametrize("stored", [STORED_DRAWS, STORED_FOLDER])
def test_any_change_of_the_model_is_refused(fit, tmp_path, stored):
    shutil.copytree(stored, tmp_path / "fit")
    changes = [("y_centre 3 0 1", "y_centre 1 0 1"), ("z_lens 0.3", "z_lens 0.31")]
    for number, change in enumerate(changes):
        path = edited(tmp_path / str(number), *change)
        said = fit(path, "-o", tmp_path / "fit", "--overwrite", status=1).stderr
        assert "another model" in said
    assert (tmp_path / "fit/draws.f64").read_bytes() == (stored / "draws.f64").read_bytes()


@pytest.mark.parametrize(
    "option",
    [
        "--seed 7",
        "--starts 200",
        "--chains 8",
        "--walkers 40",
        "--method tensor",
        "--softening 0.1",
        "--sigma fit",
    ],
)
def test_options_that_differ_from_the_checkpoint_are_refused(fit, tmp_path, option):
    shutil.copytree(STORED_FOLDER, tmp_path, dirs_exist_ok=True)
    said = fit(tmp_path, "--overwrite", *option.split(), status=1).stderr
    assert option.split()[0] in said and "--restart" in said


@pytest.mark.parametrize("option", ["--draws 1", "--starts 100000000", "--walkers 1000000000"])
def test_absurd_options_are_refused_with_their_range(fit, tmp_path, option):
    said = fit(WRAP, "-o", tmp_path / "x", *option.split(), status=2).stderr
    assert said.count("\n") == 1 and "a whole number from" in said and not list(tmp_path.iterdir())


def test_a_fit_that_cannot_start_loses_nothing(fit, tmp_path):
    shutil.copytree(STORED_FOLDER, tmp_path / "fit")
    options = "--overwrite", "--restart"
    assert "at least 6" in fit(tmp_path / "fit", *options, "--walkers", 5, status=1).stderr
    assert (tmp_path / "fit/bayes.dat").exists() and (tmp_path / "fit/draws.f64").exists()
    (tmp_path / "inputs").mkdir()
    (tmp_path / "inputs/model.par").write_text("mine")
    assert "is no fit's own" in fit(WRAP, "-o", tmp_path, *options, status=1).stderr
    fit(tmp_path / "fit", *options, "--sigma", 1, "--draws", 4)
    assert lensd.Model.read(tmp_path / "fit").images["sigma"][0] == 1
    assert (tmp_path / "fit/inputs/originals/input.par").exists()


def test_convergence_may_be_required(fit, tmp_path):
    options = WRAP, "-o", tmp_path, "--require-convergence", "--overwrite"
    assert "NOT CONVERGED" in fit(*options, "--draws", 4, status=3, pictures=True).stderr
    assert fit(*options, "--json")["evidence_comparable"]
    again = fit(tmp_path / "bestopt.par", "-o", tmp_path / "again", "--json")
    assert not again["evidence_comparable"] and "count twice" in " ".join(again["warnings"])


def test_an_interrupted_restart_says_to_leave_that_out(fit, tmp_path):
    with fit(WRAP, "-o", tmp_path, "--restart", wait=False) as process:
        process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "if you leave out --restart" in process.communicate()[1]


def test_a_full_disk_is_one_line(daemon, tmp_path):
    script = 'mount -t tmpfs -o size=$0 none "$1" && shift && exec "$@"'
    private = ["unshare", "--mount", "--map-root-user", "sh", "-c", script]
    if subprocess.run([*private, "1m", tmp_path, "true"], capture_output=True).returncode:
        pytest.skip("there are no private mounts here")
    command = [sys.executable, "-m", "lensd.fit", WRAP, "-o", tmp_path, "--draws", "50"]
    for size in ("28k", "140k"):
        done = subprocess.run(
            [*private, size, tmp_path, *command, "--endpoint", daemon.endpoint],
            capture_output=True,
            text=True,
        )
        lines = done.stderr.splitlines()
        assert done.returncode == 1 and len(lines) <= 2 and "No space left" in lines[-1], lines


def test_a_folder_stands_for_its_model_once_the_inputs_are_gone(fit, lensctl, daemon, tmp_path):
    path, folder = edited(tmp_path / "in", "z_lens", "z_lens"), tmp_path / "fit"
    summary = fit(path, "-o", folder, "--json")
    spelt = path, "--best", folder / "best.par", "--bayes", folder / "bayes.dat"
    expected = lensctl("mass", *spelt, "--radius", 10, "--json")
    assert (folder / "inputs/originals/input.par").read_bytes() == path.read_bytes()
    shutil.rmtree(tmp_path / "in")
    done = lensctl("mass", folder, "--radius", 10)
    assert not done.stderr
    got = lensctl("mass", folder, "--radius", 10, "--json")
    assert got["profile"] == [pytest.approx(expected["profile"][0])]
    assert lensctl("chi2", folder, "--json")["chi2"] == pytest.approx(summary["chi2"], abs=1e-4)
    said = lensctl("map", folder, "--kind", "mass", "--size", 8, "-o", tmp_path / "m.fits").stderr
    assert "100 of the" in said
    model = lensd.Model.read(folder)
    assert daemon.client.chi2(model).chi2 == pytest.approx(summary["chi2"])
    assert len(model.read_bayes(folder)[0]) == summary["samples"]
    assert "a directory with no inputs" in lensctl("chi2", tmp_path, status=1).stderr


def test_a_chain_or_a_best_model_of_other_inputs_draws_a_warning(lensctl, daemon, tmp_path):
    path = edited(tmp_path, " 2 25", " 2.6 25", "images.cat")
    said = lensctl("mass", path, "--bayes", STORED_FOLDER / "bayes.dat", "--radius", 10).stderr
    assert "the chain is not of this model" in said
    with pytest.warns(lensd.ModelWarning, match="not of this model"):
        daemon.client.mass(lensd.Model.read(path), 50, samples=STORED_FOLDER)
    with pytest.warns(lensd.ModelWarning, match="keeps the input's redshift, 2.6"):
        model = lensd.Model.read(path, best=STORED_FOLDER / "best.par")
    assert np.all(model.redshifts() == 2.6)
    assert (
        json.loads((STORED_FOLDER / "summary.json").read_text())["chi2"]
        < daemon.client.chi2(model).chi2
    )
