"""A finished fit, as its folder holds it."""

import importlib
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
    """A finished fit.

    Attributes:
        model: the model that was fitted. After a flexible fit it has the additions too.
        best: the most probable values of its parameters.
        samples: the chain, with a row of values for each sample.
        chi2: that of each sample, as the model's forme defines it.
        summary: what summary.json holds.
        folder: where the results are, or None.
    """

    model: Model
    samples: Doubles
    chi2: Doubles
    best: Doubles
    summary: dict[str, Any]
    folder: Path | None
    _posterior: bytes

    @classmethod
    def read(cls, folder: FilePath, model: Model | None = None) -> "FitResult":
        """Opens a fit's folder. One that has no inputs/ also needs its `model`."""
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
        """Whether the chains passed every test of convergence."""
        return bool(self.summary["converged"])

    @property
    def best_model(self) -> Model:
        """`model`, with the best values as its stated ones."""
        return self.model.edit(self.best).build()

    def plot(
        self,
        path: FilePath | None = None,
        *,
        background: FilePath | None = None,
        z: float | None = None,
        endpoint: str | None = None,
    ) -> Any:
        """The critical lines, and the observed and predicted images, as a Matplotlib figure.

        Args:
            path: also save it there, in the format that the name says.
            background: a FITS image to show in place of the convergence.
            z: of the critical lines' source; by default the images' median.
        """
        from .client import Client
        from .fit.report.cluster_plot import cluster_figure
        from .fit.report.scene import scene_of

        title = self.folder.resolve().name if self.folder else "The fit"
        with Client(endpoint) as client:
            figure = cluster_figure(
                scene_of(client, self.model, self.best, self.summary, title, background, z)
            )
        if path is not None:
            figure.savefig(Path(path), dpi=200)
        return figure

    def to_arviz(self) -> Any:
        """The chains for ArviZ: its InferenceData, or from version 1 on, a DataTree."""
        with warnings.catch_warnings(), tempfile.NamedTemporaryFile(suffix=".nc") as file:
            warnings.simplefilter("ignore", FutureWarning)  # of its own next version
            try:
                import arviz
            except ModuleNotFoundError as problem:
                raise ModuleNotFoundError(f"{problem}: pip install 'lensd[arviz]'") from None

            file.write(self._posterior)
            file.flush()
            if not arviz.__version__.startswith("0."):
                return (
                    importlib.import_module("xarray")
                    .open_datatree(file.name, engine="h5netcdf")
                    .load()
                )
            with arviz.rc_context({"data.load": "eager"}):
                return arviz.from_netcdf(file.name)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        chi2 = self.summary["chi2"]
        return f"<lensd.FitResult of {len(self.samples)} samples, chi2 {chi2:.2f}, {state}>"
