"""The examples of many fits: under Dask, and as a job array."""

import os
import shutil
import subprocess

import dask_fits
import distributed
import pytest

from conftest import CASES
from lensd.fit import cli

QUICK = {"method": "tensor", "starts": 4}


@pytest.fixture
def models(tmp_path):
    shutil.copytree(CASES / "sigma-column-ignored", tmp_path, dirs_exist_ok=True)
    (tmp_path / "wide.par").write_text(
        (tmp_path / "model.par").read_text().replace("600 1300", "600 2000")
    )
    return [tmp_path / "model.par", tmp_path / "wide.par"]


def test_dask_spreads_fits_and_outlives_a_daemon(daemon, models, tmp_path):
    endpoints = [daemon.endpoint, f"ipc://{tmp_path}/nobody"]
    with distributed.Client(
        n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"
    ) as cluster:
        table = dask_fits.fit_all(cluster, models, endpoints, **QUICK)
    # A prior twice as wide halves the evidence.
    assert table["converged"].all() and table["log_bayes_factor"] == pytest.approx(
        [0, -0.693], abs=0.1
    )


def test_a_task_of_the_job_array_fits_its_own_model(models, tmp_path):
    (tmp_path / "lensd-fit").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "lensd-fit").chmod(0o755)
    environment = os.environ | {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "SLURM_ARRAY_TASK_ID": "1",
    }
    script = CASES.parents[2] / "examples/slurm_fit.sh"
    words = subprocess.run(
        [script, *models], env=environment, capture_output=True, text=True, check=True
    ).stdout.split()
    given = cli._parser().parse_args(words)
    assert (given.model, given.output) == (
        models[1],
        tmp_path / "wide-fit",
    ) and given.require_convergence
