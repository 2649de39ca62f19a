"""Samples the example cluster with nutpie, through the daemon. lensd-fit does this better."""

from pathlib import Path

import numpy as np
import nutpie
from numpy.typing import NDArray
from nutpie.compiled_pyfunc import from_pyfunc

import lensd

FOLDER = Path(__file__).parent / "cluster"


def sample(draws: int, tune: int) -> NDArray[np.float64]:
    """Returns chains x draws x parameters."""
    likelihood = lensd.Likelihood(FOLDER / "input.par", method="smooth")
    start = likelihood.model.read_bayes(FOLDER / "truth.dat")[0][0]
    posterior = from_pyfunc(
        likelihood.ndim,
        lambda: likelihood.log_prob_and_gradient,
        lambda *_: lambda vector: {"vector": vector},
        [np.dtype(float)],
        [(likelihood.ndim,)],
        ["vector"],
        make_initial_point_fn=lambda _: start,
    )
    options = {"low_rank_modified_mass_matrix": True, "maxdepth": 6, "progress_bar": False}
    trace = nutpie.sample(posterior, draws=draws, tune=tune, chains=2, seed=1, **options)
    return np.asarray(trace.posterior["vector"])


if __name__ == "__main__":
    print(sample(draws=500, tune=300).mean(axis=(0, 1)))
