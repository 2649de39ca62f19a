"""Flexible fits, cross-validation, wrong images and weak lensing: flexible.py [PART]..."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import lensd
import rough
from fitting import compare, fit
from lensd.fit.diagnose.outliers import find_outliers
from lensd.fit.flexible.additions import Strengths
from lensd.fit.flexible.mass import SIGNIFICANT, added_mass
from lensd.fit.flexible.problem import Problem
from lensd.fit.flexible.run import plain_target, prepare
from lensd.fit.options import Options
from lensd.fit.progress import Progress
from lensd.fit.report.scene import frame
from lensd.fit.search.modes import find_modes
from lensd.fit.target import Target
from measure import DATA, report
from mocks import Array

CLUSTERS = {
    "s1063": ("abell-s1063/SMACS2248_HFF_NE.par", 0.35),
    "a2744": ("abell2744/as-run.par", 0.62),
    "smacs": ("smacs0723/input.par", 0.35),
}
PARTS = ("validate", "ares", "a2744", "rough", "smooth", "wrong", "weak")
MOCKS, DRAWS, TRIALS = 20, 79, 20


def magnifications(
    client: lensd.Client, model: lensd.Model, vectors: Array, points: Array
) -> Array:
    rays = np.array([client.rays(model, points[:, :2], points[:, 2], row) for row in vectors])
    return np.asarray(1 / abs(rays["a11"] * rays["a22"] - rays["a12"] * rays["a21"]))


def judge(values: Array, truth: Array) -> Array:
    """Of the best model's values and then the draws': the shares that the 68% and the 95% intervals
    hold, and the best's median error."""
    below = (values[1:] < truth).sum(axis=0) + np.random.default_rng(0).random(len(truth))
    held = [(abs(below / len(values) - 0.5) < share / 2).mean() for share in (0.6827, 0.95)]
    return np.array([*held, np.median(abs(values[0] / truth - 1))])


def mode_of(client: lensd.Client, model: lensd.Model) -> tuple[Target, Array]:
    plain = plain_target(lensd.Likelihood(model, client.endpoint), None, None)
    search = find_modes(plain, 32, np.random.default_rng(0), Progress(quiet=True))
    return plain, plain.space.vectors(search.modes[0].unit)


def score_mock(client: lensd.Client, mock: rough.Mock) -> Array:
    """As `judge`, for the plain fit with a fitted noise and then the flexible one; and whether the
    second has a significant field."""
    (plain, mode), scores = mode_of(client, mock.model), []
    for options in (Options(fit_sigma=True), Options(flexible=True)):
        problem = Problem(plain, *prepare(mock.model, mode, options))
        peak = problem.climb()
        vectors = np.vstack([peak.vector, problem.draw(peak, 0, range(DRAWS))[0]])
        model = problem.additions.model(problem.strengths(np.array(peak.centre)))
        scores.append(
            judge(magnifications(client, model, vectors, mock.points), mock.magnifications)
        )
    mass = added_mass(client, problem.additions, vectors[1:], frame(mock.model))
    return np.array([*scores[0], *scores[1], abs(mass.significance).max() > SIGNIFICANT])


def check_mocks(client: lensd.Client, is_rough: bool) -> None:
    scores = np.array([score_mock(client, rough.mock(client, s, is_rough)) for s in range(MOCKS)])
    means, errors = scores.mean(axis=0), scores.std(axis=0) / np.sqrt(MOCKS)
    for name, first in (("plain", 0), ("flexible", 3)):
        held = [f"{means[i]:.1%} +- {errors[i]:.1%}" for i in (first, first + 1)]
        error = np.median(scores[:, first + 2])
        print(f"    {name}: 68% and 95% intervals hold {' and '.join(held)}; error {error:.2%}")
    kind = f"{MOCKS} {'rough' if is_rough else 'smooth'} mocks"
    report(f"{kind}: what the 68% intervals hold is off 69% by", abs(means[3] - 0.69), 0.09)
    report(f"{kind}: the 95% intervals miss", 1 - means[4], 0.12)
    ratio = np.median(scores[:, 5]) / np.median(scores[:, 2])
    report(f"{kind}: the median error over the plain fit's", ratio, 0.5 if is_rough else None)
    report(
        f"{kind}: how many have a significant field", scores[:, 6].sum(), None if is_rough else 0
    )


def check_ares(client: lensd.Client, data: Path, folder: Path) -> None:
    truth = np.loadtxt(data / "ares/truth.txt")
    truth = truth[abs(truth[:, 3]) < 15]
    report(
        "Ares, the whole command, seconds",
        fit(data / "ares/input.par", folder, "--flexible").seconds,
        120,
    )
    result = lensd.FitResult.read(folder)
    values = magnifications(client, result.model, np.vstack([result.best, result.samples]), truth)
    *held, error = judge(values, abs(truth[:, 3]))
    print(f"    of {len(truth)} magnifications, the 68% intervals hold {held[0]:.0%}")
    report("Ares: the 95% intervals miss", 1 - held[1], 0.12)
    report("Ares: the median error", error, 0.025)


def check_validation(client: lensd.Client, data: Path) -> None:
    for name, (file, target) in CLUSTERS.items():
        for flexible in (False, True):
            model, start = lensd.Model.read(data / file), time.perf_counter()
            found = model.validate(endpoints=client.endpoint, flexible=flexible, quiet=True)
            print(
                f"    {time.perf_counter() - start:.0f} s: "
                + "{tried} images; the regions hold {within_68:.0%} and {within_95:.0%}".format_map(
                    found
                )
            )
            what = f"{name}, {'flexible' if flexible else 'plain'}: the median miss, arcsec"
            report(what, found["median_miss"], target if flexible else None)


def check_wrong_images(client: lensd.Client, path: Path) -> None:
    """Any image may be the one, in a pair too, where only its family can be told."""
    model, random = lensd.Model.read(path), np.random.default_rng(5)
    named = np.zeros((2, 2), int)
    for name in random.choice(model.images["id"], TRIALS, replace=False):
        draft, turn = model.edit(), random.uniform(0, 2 * np.pi)
        for family in draft.families:
            family.images["x"][family.images["id"] == name] += 5 * np.cos(turn)
            family.images["y"][family.images["id"] == name] += 5 * np.sin(turn)
        moved = draft.build()
        plain, mode = mode_of(client, moved)
        for flexible in (False, True):
            additions, choices = prepare(moved, mode, Options(flexible=flexible))
            strengths, vector = Strengths(0, 0, 0, 0, additions.stated_noise), additions.start
            if flexible:
                problem = Problem(plain, additions, choices)
                peak = problem.climb()
                strengths, vector = problem.strengths(np.array(peak.centre)), np.array(peak.vector)
            first = find_outliers(
                plain, additions, strengths, vector, moved.degrees_of_freedom
            ).worst[0]
            named[int(flexible)] += name == first["id"], name in (first["id"], first["companion"])
    for kind, (alone, with_companion) in zip(("plain", "flexible"), named, strict=True):
        print(f"    {kind}: {with_companion} were the first or its only companion")
        report(f"{kind}: of {TRIALS} images moved by 5 arcsec, not named first", TRIALS - alone, 2)


def time_weak_lensing(client: lensd.Client, name: str, path: Path, folder: Path) -> None:
    """The galaxies cover 14 arcmin, and are sheared by the fit without them."""
    without = fit(path, folder / "without")
    result, random = lensd.FitResult.read(folder / "without"), np.random.default_rng(0)
    places, z = random.uniform(-420, 420, (10000, 2)), random.gamma(4, 0.28, 10000)
    rays = client.rays(result.model, places, z, result.best)
    g = (rays["a22"] - rays["a11"] - 2j * rays["a12"]) / (rays["a11"] + rays["a22"])
    seen = np.where(abs(g) < 1, g, 1 / (g.conj() + 1e-300)) + random.normal(
        0, 0.26, (len(z), 2)
    ) @ [1, 1j]
    rows = np.c_[places, seen.real, seen.imag, np.zeros((len(z), 2)), z, np.ones((len(z), 2))]
    model = lensd.Model.read(path).with_table("shape_noise", [0.26]).with_table("galaxies", rows)
    model.write(folder / "weak.par")
    both = fit(folder / "weak.par", folder / "weak")
    report(f"{name}: 10,000 galaxies make the fit longer by", both.seconds / without.seconds, 5)
    compare("with them against without", result.model, both.draws, without.draws)


def main(parts: list[str], folder: Path, client: lensd.Client) -> None:
    if DATA and "validate" in parts:
        check_validation(client, DATA)
    if DATA and "ares" in parts:
        check_ares(client, DATA, folder / "ares")
    if DATA and "a2744" in parts:
        seconds = fit(DATA / CLUSTERS["a2744"][0], folder / "a2744", "--flexible").seconds
        report("Abell 2744, the whole command, seconds", seconds, 40)
    for part in ("rough", "smooth"):
        if part in parts:
            check_mocks(client, part == "rough")
    if DATA and "wrong" in parts:
        check_wrong_images(client, DATA / CLUSTERS["s1063"][0])
    for name in ("s1063", "a2744") if "weak" in parts else ():
        if DATA:
            time_weak_lensing(client, name, DATA / CLUSTERS[name][0], folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lensd.ModelWarning)
    with (
        tempfile.TemporaryDirectory() as scratch,
        lensd.Client() as own,
        threadpool_limits(1, "blas"),
    ):
        main(sys.argv[1:] or list(PARTS), Path(scratch), own)
