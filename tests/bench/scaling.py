"""How the cost of a row grows with the parameters, the priors and the size of the model."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import lensd
import mocks
from fitting import fit
from measure import DATA, report

METHODS = ("image", "joint")


def seconds(
    client: lensd.Client, model: lensd.Model, rows: mocks.Array, method: str, gradient: bool = False
) -> float:
    """For each row, in the engine: the best of three batches."""
    times = [
        client.chi2(model, rows, method=method, gradient=gradient).compute_seconds for _ in range(3)
    ]
    return float(min(times) / len(rows))


def near(vector: mocks.Array, count: int) -> mocks.Array:
    return vector + np.random.default_rng(0).normal(0, 1e-3, (count, len(vector)))


def time_copies(client: lensd.Client, folder: Path) -> None:
    costs = []
    for count in (1, 12):
        path, truth = mocks.copies(count, folder)
        model, rows = lensd.Model.read(path), near(truth, 20)
        costs.append([seconds(client, model, rows, name, name == "joint") for name in METHODS])
    for name, one, many in zip(METHODS, *costs, strict=True):
        report(f"twelve copies of the example by {name}, times one", many / one, 40)


def time_free_members(client: lensd.Client) -> None:
    model = lensd.Model.read(mocks.EXAMPLE / "input.par", best=mocks.EXAMPLE / "truth.par")
    halos = [
        lensd.Halo(
            int(halo["profile"]),
            v_disp=lensd.Uniform(0.5 * halo["v_disp"], 1.5 * halo["v_disp"]),
            **{name: halo[name] for name in ("x", "y", "ellipticity", "angle", "core", "cut")},
        )
        for halo in model.halos()
    ]
    images, places = model.images, np.c_[model.images["x"], model.images["y"]]
    families = [
        lensd.Family(z, places[images["family"] == index], images["sigma"][0])
        for index, z in enumerate(model.redshifts())
    ]
    free = lensd.Model(halos, z_lens=model.z_lens, families=families)
    costs = [seconds(client, free, near(free.stated, 40), "joint", both) for both in (False, True)]
    report(f"joint's gradient by {len(halos)} v_disp, times its chi2", costs[1] / costs[0], 3)


def time_wide_priors(client: lensd.Client, data: Path, folder: Path) -> None:
    costs = []
    for file in ("abell2744/as-run.par", "smacs0723/input.par"):
        model, draws = lensd.Model.read(data / file), fit(data / file, folder).draws
        rows = draws[:: len(draws) // 200]
        costs.append(seconds(client, model, rows, "joint", True) / model.image_count)
    report("SMACS 0723's draws, for each image, times Abell 2744's", costs[1] / costs[0], 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lensd.ModelWarning)
    with tempfile.TemporaryDirectory() as scratch, lensd.Client(timeout=300) as connection:
        time_copies(connection, Path(scratch))
        time_free_members(connection)
        if DATA:
            time_wide_priors(connection, DATA, Path(scratch) / "fit")
