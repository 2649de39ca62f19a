"""Times a batch from Python, and one map by each code: python_side.py ENDPOINT OUT.json

The clusters are made round, since the SIS and the round dPIE are what all three codes have.
"""

import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtronomy.LensModel.Profiles.pseudo_jaffe import PseudoJaffe
from jaxtronomy.LensModel.Profiles.sis import SIS
from lenstronomy.LensModel.lens_model import LensModel
from numpy.typing import NDArray

import lensd
from measure import best_time

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
SIZE = 600
Array = NDArray[Any]


def time_batch(client: lensd.Client) -> float:
    model = lensd.Model.read(EXAMPLES / "cluster/input.par")
    rows = (
        model.read_bayes(EXAMPLES / "cluster/truth.dat")[0] * (1 + 1e-5 * np.arange(128))[:, None]
    )
    likelihood = lensd.Likelihood(model, client.endpoint)
    return best_time(lambda: likelihood.log_likelihood(rows), 120)


def their_arguments(halos: Array) -> dict[str, Array]:
    strength = 648000 * (halos["v_disp"] / 299792.458) ** 2
    centres = {"center_x": halos["x"], "center_y": halos["y"]}
    if halos["profile"][0] == 1:
        return {"theta_E": 4 * strength, **centres}
    return {
        "sigma0": 3 * strength / halos["core"],
        "Ra": halos["core"],
        "Rs": halos["cut"],
        **centres,
    }


def jax_map(
    derivatives: Callable[..., Any], arguments: dict[str, Array], x: Array, y: Array
) -> Any:
    """A compiled loop over the halos, four at a time. JAXtronomy's own LensModel would unroll
    all the hundreds of them."""

    def add(total: Any, halo: dict[str, Any]) -> tuple[Any, None]:
        gx, gy = derivatives(x, y, **halo)
        return (total[0] + gx, total[1] + gy), None

    return jax.lax.scan(add, (0 * x, 0 * y), arguments, unroll=4)[0]


def time_maps(client: lensd.Client, path: Path) -> dict[str, float]:
    original = lensd.Model.read(path)
    halos, field = original.halos(), original.field
    halos["ellipticity"] = 0
    model = lensd.Model([lensd.Halo(*halo) for halo in halos.tolist()], field=field)
    axes = np.linspace(*field[:2], SIZE), np.linspace(*field[2:], SIZE)
    x, y = (axis.ravel() for axis in np.meshgrid(*axes))
    arguments, isothermal = their_arguments(halos), halos["profile"][0] == 1
    listed = [{name: column[h] for name, column in arguments.items()} for h in range(len(halos))]
    plain = LensModel(["SIS" if isothermal else "PJAFFE"] * len(halos))
    profile = SIS() if isothermal else PseudoJaffe()
    compiled = jax.jit(functools.partial(jax_map, profile.derivatives))
    ours = functools.partial(client.gradient, model, size=SIZE)
    codes: dict[str, tuple[Callable[[], Any], int]] = {
        "lenstronomy": (lambda: plain.alpha(x, y, listed), 1),
        "JAXtronomy": (lambda: jax.block_until_ready(compiled(arguments, x, y)), 5),
        "lensd double": (lambda: ours(precision="double"), 10),
        "lensd mixed": (ours, 10),
        "lensd tree": (lambda: ours(method="tree"), 10),
    }
    maps = np.array([np.asarray(work()).ravel() for work, _ in codes.values()])  # and warms up
    figures = {name: best_time(work, runs) for name, (work, runs) in codes.items()}
    return figures | {"difference": float(np.ptp(maps, axis=0).max())}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    with lensd.Client(sys.argv[1]) as client:
        figures = {
            "batch": {"seconds": time_batch(client)},
            "The paper's cluster": time_maps(client, EXAMPLES / "paper-cluster.par"),
            "The example cluster": time_maps(client, EXAMPLES / "cluster/truth.par"),
        }
    Path(sys.argv[2]).write_text(json.dumps(figures))


if __name__ == "__main__":
    main()
