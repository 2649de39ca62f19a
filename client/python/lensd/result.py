"""A finished fit, as its folder holds it."""

import json
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ._library import Doubles, FilePath
from .errors import ModelWarning, exception
from .model import Model


@dataclass(frozen=True, repr=False)
class FitResult:
    """`samples` and `best` are parameters of `model`, and `chi2` is each sample's, by its forme.
    `summary` is summary.json. After a flexible fit, `model` has the additions too. `folder` is None
    if the fit was kept in none."""

    model: Model
    samples: Doubles
    chi2: Doubles
    best: Doubles
    summary: dict[str, Any]
    folder: Path | None
    _posterior: bytes

    @classmethod
    def read(cls, folder: FilePath, model: Model | None = None) -> "FitResult":
        """A folder of an earlier release keeps no inputs, and so needs its `model`."""
        path = Path(str(folder))
        try:
            summary = json.loads((path / "summary.json").read_bytes())
            values = {entry["name"]: entry["best"] for entry in summary["parameters"]}
            has_posterior = (path / "posterior.nc").exists()
            posterior = (path / "posterior.nc").read_bytes() if has_posterior else b""
        except (OSError, ValueError, KeyError, TypeError) as problem:
            raise exception("file", f"{path} holds no finished fit ({problem})") from None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # the fit has given them
            model = model or Model.read(path)
        samples, chi2 = model.read_bayes(path / "bayes.dat")
        best = np.array([values.get(name, np.nan) for name in model.parameter_names], dtype=float)
        if "flexible" in summary:  # the summary leaves out the additions
            best = np.where(np.isnan(best), model.stated, best)
        if np.isnan(best).any():
            raise exception("invalid", f"{path} holds the fit of another model")
        return cls(model, samples, chi2, best, summary, path, posterior)

    @property
    def converged(self) -> bool:
        return bool(self.summary["converged"])

    @property
    def best_model(self) -> Model:
        """`model`, with the best values as its stated ones."""
        return self.model.edit(self.best).build()

    def to_arviz(self) -> Any:
        """ArviZ's InferenceData, chain by chain."""
        with warnings.catch_warnings(), tempfile.NamedTemporaryFile(suffix=".nc") as file:
            warnings.simplefilter("ignore", FutureWarning)  # of its own next version
            import arviz

            file.write(self._posterior)
            file.flush()
            with arviz.rc_context({"data.load": "eager"}):
                return arviz.from_netcdf(file.name)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        chi2 = self.summary["chi2"]
        return f"<lensd.FitResult of {len(self.samples)} samples, chi2 {chi2:.2f}, {state}>"
