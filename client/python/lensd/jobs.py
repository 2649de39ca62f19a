"""Jobs on files that need no daemon: starting a model, and comparing fits."""

import ctypes
import json
import os
from ctypes import byref

import numpy as np

from . import _library as c
from ._library import FilePath, lib
from ._programs import run_lensctl
from .catalogues import Columns, naming_of
from .errors import check
from .model import Model
from .units import Records, scalar


def init(
    images: FilePath,
    members: FilePath,
    z_lens: float,
    path: FilePath,
    *,
    sigma: float | None = None,
    columns: Columns = None,
) -> Model:
    """Writes a first parameter file from two catalogues, as `lensctl init` does, and reads it.

    Args:
        images: the multiple images: id, RA, Dec, and z or 0.
        members: the cluster's galaxies, with their magnitudes.
        path: the file to write, which must be new.
        sigma: the error of the images' positions, in arcsec (0.5).
        columns: which columns to read, as in {"mag": "F814W"}.
    """
    error = c.Error()
    options = c.ReadOptions(
        ctypes.sizeof(c.ReadOptions),
        images=c.encode(images),
        sigma=0 if sigma is None else scalar(sigma, "arcsec", "sigma"),
        columns=naming_of(columns),
        z_lens=scalar(z_lens, "", "z_lens"),
    )
    made = lib.lensd_model_start(c.encode(members), c.encode(path), byref(options), byref(error))
    check(error)
    lib.lensd_model_destroy(made)
    return Model.read(path)


def compare(*folders: FilePath) -> Records:
    """Sets fits side by side, as `lensctl compare` does: a row for each folder.

    The fields include chi2, rms, left_out, log_evidence and log_bayes_factor, which is against the
    first fit. They are NaN where a fit has none.
    """
    paths = [getattr(folder, "folder", folder) for folder in folders]
    names = [f"./{name}" if name.startswith("-") else name for name in map(os.fsdecode, paths)]
    fits = json.loads(run_lensctl("compare", *names, "--json"))["fits"]
    return Records.of(
        {
            key: np.array([np.nan if fit[key] is None else fit[key] for fit in fits])
            for key in fits[0]
        }
    )
