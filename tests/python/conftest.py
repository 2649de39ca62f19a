import json
import multiprocessing
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import lensd

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(os.environ.get("LENSD_LIBRARY", ROOT / "build/lib/liblensd.so")).parent.parent / "bin"
CASES = ROOT / "tests/data/cases"
CLUSTER = ROOT / "examples/cluster"
INPUT, TRUTH = CLUSTER / "input.par", CLUSTER / "truth.par"


def read_noting(path, **options):
    """The model, and its warnings a line each."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = lensd.Model.read(path, **options)
    return model, "\n".join(str(warning.message) for warning in caught)


class Daemon:
    def __init__(self, folder, *arguments, program=BIN / "lensd"):
        self.endpoint = f"ipc://{folder}/s"
        self.log = Path(folder) / "log"
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [program, "--device", "cpu", "--bind", self.endpoint, *arguments],
                stdin=subprocess.PIPE,
                stderr=log,
            )
        self.client = lensd.Client(self.endpoint, timeout=60)
        self.client.status()

    def stop(self):
        self.client.close()
        self.process.kill()
        self.process.communicate()


@pytest.fixture(autouse=True)
def no_outside_endpoint(monkeypatch):
    monkeypatch.delenv("LENSD_ENDPOINT", raising=False)
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}/client/python:{ROOT}/examples")


@pytest.fixture
def start_daemon(tmp_path_factory):
    daemons = []

    def start(*arguments):
        daemons.append(Daemon(tmp_path_factory.mktemp("d"), *arguments))
        return daemons[-1]

    yield start
    for one in daemons:
        one.stop()


@pytest.fixture
def daemon(start_daemon):
    return start_daemon()


@pytest.fixture
def lensctl(daemon):
    """Runs lensctl, checks its exit status, and returns the process, or with --json the object."""

    def run(*arguments, status=0, **options):
        command = [BIN / "lensctl", "--endpoint", daemon.endpoint, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == status, done.stderr
        return json.loads(done.stdout) if "--json" in arguments and status == 0 else done

    return run


@pytest.fixture(scope="session")
def model():
    return lensd.Model.read(INPUT)


@pytest.fixture(scope="session")
def truth(model):
    return model.read_bayes(CLUSTER / "truth.dat")[0][0]


UNIVERSE = "cosmology\nH0 70\nomegaM 0.3\nomegaX 0.7\nend\n"


@pytest.fixture
def write_par(tmp_path):
    """Writes sections, with semicolons for line ends, between a reference and a cosmology."""

    def write(sections, reference="150 -60", name="model.par", **catalogues):
        for stem, text in catalogues.items():
            (tmp_path / f"{stem}.cat").write_text(text)
        body = sections.replace("; ", "\n").replace(";", "\n")
        head = f"runmode\nreference 3 {reference}\nend\n"
        (tmp_path / name).write_text(f"{head}{body}\n{UNIVERSE}finish\n")
        return tmp_path / name

    return write


@pytest.fixture
def published():
    if not os.environ.get("LENSD_TEST_DATA"):
        pytest.skip("LENSD_TEST_DATA is not set")
    return Path(os.environ["LENSD_TEST_DATA"])


def run_forked(arguments, folder, pictures):
    """As a command, but without importing everything again. Pictures would be most of its time."""

    from lensd.fit import cli, runs  # noqa: F401 (loaded once, for every fork)
    from lensd.fit.report import cluster_plot, painter, results  # noqa: F401

    def child():
        for name, number in (("stdout", 1), ("stderr", 2)):
            os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT), number)
            setattr(sys, name, os.fdopen(number, "w"))
        if not pictures:
            painter._warm_up = painter._draw = lambda *_: None
        sys.argv = ["lensd-fit", *arguments]
        sys.exit(cli.main())

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    said = [(folder / name).read_bytes().decode() for name in ("stdout", "stderr")]
    return subprocess.CompletedProcess(arguments, process.exitcode, *said)


@pytest.fixture
def fit(daemon, tmp_path_factory):
    def run(*arguments, status=0, wait=True, pictures=False):
        arguments = ["--endpoint", daemon.endpoint, *map(str, arguments)]
        if not wait:
            command = [sys.executable, "-m", "lensd.fit", *arguments]
            return subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
            )
        done = run_forked(arguments, tmp_path_factory.mktemp("said"), pictures)
        assert done.returncode == status and "\r" not in done.stderr, done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done

    return run
