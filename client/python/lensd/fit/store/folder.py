"""A fit's folder: who may write there, and its copy of the inputs."""

import contextlib
import fcntl
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path

import numpy as np

from ... import columns
from ..._library import Doubles
from ...errors import LensdError, ModelWarning, exception
from ...model import FOLDER_MODEL, FOLDER_PLAIN, Model, plain_file
from ..options import Options
from .checkpoint import CHAIN_FILE, HEADER_FILE
from .draws import DRAWS_FILE

RESULTS = (
    *("bayes.dat", "best.par", "bestopt.par", "chires.dat", "posterior.nc", "summary.json"),
    "images.reg",
    "parameters.tex",
    *(
        f"{name}.{kind}"
        for name in ("corner", "cluster", "traces", "added")
        for kind in ("png", "pdf")
    ),
)
STAGING = ".writing-"
_INPUTS, _MODEL = Path(FOLDER_MODEL).parts
_ORIGINALS = "originals"


def remove_staging(folder: Path) -> None:
    for staging in folder.glob(f"{STAGING}*"):
        shutil.rmtree(staging, ignore_errors=True)


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A hidden folder, in which files are made before any is put in its place."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=f"{STAGING}{os.getpid()}-") as name:
        yield Path(name)


def _check_room(folder: Path, model: Model, options: Options) -> None:
    taken = [name for name in RESULTS if os.path.lexists(folder / name)]
    if taken and not options.overwrite:
        raise exception(
            "file",
            f"{folder} already has {', '.join(taken)}: name another --output, or add --overwrite",
        )
    for chain in (folder / CHAIN_FILE, folder / DRAWS_FILE):
        if chain.exists() and not (folder / HEADER_FILE).exists() and not options.restart:
            raise exception("file", f"{chain} has no {HEADER_FILE}; --restart discards it")
    if (folder / _INPUTS).exists() and not has_inputs(folder):
        raise exception("file", f"{folder / _INPUTS} is no fit's own: name another --output")
    for path in model.files:
        if path.parent == folder.resolve() and path.name.startswith((*RESULTS, "bestopt-")):
            raise exception("file", f"the results would replace {path}: name another --output")


@contextlib.contextmanager
def claimed(folder: Path, model: Model, options: Options) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise exception("file", f"another fit is running in {folder}") from None
        _check_room(folder, model, options)
        remove_staging(folder)
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


def discard_fit(folder: Path) -> None:
    """Before another starts, so that no result is left beside inputs that are not its own."""
    for name in (*RESULTS, CHAIN_FILE, DRAWS_FILE, HEADER_FILE):
        (folder / name).unlink(missing_ok=True)


def has_inputs(folder: Path) -> bool:
    return (folder / FOLDER_MODEL).exists() and (folder / _INPUTS / _ORIGINALS).is_dir()


def keep_inputs(folder: Path, model: Model, flexible: bool = False) -> None:
    """The model as it was fitted, and the files that it was read from, as they were. A
    flexible fit keeps a second copy, since its results replace the first."""
    files = model.files
    if files and files[0].parent == (folder / _INPUTS).resolve() and has_inputs(folder):
        others = [path for path in files if path.parent != files[0].parent]
        files = [*sorted((folder / _INPUTS / _ORIGINALS).iterdir()), *others]
    with staged(folder) as staging:
        originals = staging / _INPUTS / _ORIGINALS
        originals.mkdir(parents=True)
        model.write(staging / FOLDER_MODEL)
        if flexible:
            model.write(staging / FOLDER_PLAIN)
        for number, path in enumerate(dict.fromkeys(files)):
            name = f"{number}-{path.name}" if (originals / path.name).exists() else path.name
            if path.is_file():
                shutil.copyfile(path, originals / name)
        if (folder / _INPUTS).exists():
            (folder / _INPUTS).rename(staging / "replaced")
        (staging / _INPUTS).rename(folder / _INPUTS)


def _unbound(model: Model, table: int) -> Doubles:
    """A table without the starting values of the free parameters, which no fit uses."""
    values = model.table(table)
    for _, bound, row, column in model.table(columns.BINDINGS).astype(int):
        if bound == table:
            values[row, column] = 0
    return values


def change_of_inputs(folder: Path, model: Model) -> str | None:
    """What differs from the folder's model. Both are compared as they read back from a file."""
    with warnings.catch_warnings(), staged(folder) as staging:
        warnings.simplefilter("ignore", ModelWarning)
        model.write(staging / _MODEL)
        ours = Model.read(staging / _MODEL)
        try:
            theirs = Model.read(plain_file(folder))
        except LensdError as problem:
            return f"its inputs cannot be read: {problem}"
    if (ours.parameter_names, ours.forme) != (theirs.parameter_names, theirs.forme):
        return "the free parameters or the forme differ"
    for one, other in zip(ours.parameters, theirs.parameters, strict=True):
        ends = astuple(one.prior), astuple(other.prior)
        if type(one.prior) is not type(other.prior) or not np.allclose(*ends, rtol=1e-11, atol=0):
            return f"the prior of {one.name} differs"
    for table, name in enumerate(columns.TABLES):
        first, second = _unbound(ours, table), _unbound(theirs, table)
        if first.shape != second.shape or not np.allclose(first, second, rtol=1e-11, atol=1e-8):
            return f"the {name.replace('_', ' ')} differ"
    return None if np.isclose(ours.z_lens, theirs.z_lens, 1e-11, 0) else "z_lens differs"
