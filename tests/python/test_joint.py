"""The joint method against a general solver, and the tables that make it quick."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import lensd
from conftest import CASES, INPUT
from lensd import Family, Halo, Members, Model, Uniform

SOFTENING = 0.03
MAIN = Halo(81, 0, 0, 0.4, 25, 4, 300, Uniform(700, 1100))
OTHERS = {
    "dpie": [Halo(81, 14, -9, 0.2, 70, 0.1, 20, 200)],
    "piemd": [Halo(8, 14, -9, 0.2, 70, 1, None, 200)],
    "sis and sie": [Halo(0, 30, -9, v_disp=200), Halo(1, -25, 22, 0.3, 10, v_disp=200)],
    "nfw": [
        Halo(12, 25, -20, 0.1, 50, 30, v_disp=600),
        Halo(112, -30, 5, 0, 0, 20, None, 500, 1.3),
    ],
    "sheet": [Halo(14, angle=100, gamma=0.05, kappa=0.03)],
    "planes": [Halo(0, 28, 7, v_disp=250, z=0.15), Halo(81, -9, 3, 0.2, 0, 1, 30, 300, z=0.8)],
}


def observe(client, lens, vector, sigma, seed, count=4):
    random, families = np.random.default_rng(seed), []
    while len(families) < count:
        z = random.uniform(1.5, 4)
        found = client.images(lens, *random.uniform(-3, 3, 2), z, vector, size=64)
        found = found[abs(found["magnification"]) > 1]
        if len(found) > 1:
            families.append(Family(z, random.normal(np.c_[found["x"], found["y"]], sigma), sigma))
    return families


def sources(client, model, points, z, vector):
    rays = client.rays(model, points, z, vector)
    return np.c_[rays["x"], rays["y"]]


def solve(client, model, vector, family, start):
    """The least chi-squared of one family, over its source and its images together."""
    images, z = model.images[model.images["family"] == family], model.redshifts(vector)[family]
    seen, sigma = np.c_[images["x"], images["y"]], images["sigma"][:, None]

    def residuals(unknowns):
        source, points = unknowns[:2], unknowns[2:].reshape(-1, 2)
        misses = (sources(client, model, points, z, vector) - source) / SOFTENING
        return (np.vstack([points - seen, misses]) / np.vstack([sigma, sigma])).ravel()

    first = np.r_[sources(client, model, start, z, vector).mean(axis=0), start.ravel()]
    return 2 * least_squares(residuals, first, method="lm", xtol=1e-13, ftol=1e-13).cost


@pytest.mark.parametrize("name", OTHERS)
def test_joint_is_the_least_squares_of_sources_and_images(daemon, name):
    client, halos = daemon.client, [MAIN, *OTHERS[name]]
    families = observe(client, Model(halos, z_lens=0.3), [900], 0.3, 1)
    model = Model(halos, z_lens=0.3, families=families)
    ours = client.chi2(model, [903], method="joint", details=True)
    for index, family in enumerate(families):
        images = ours.images[model.images["family"] == index]
        predicted = np.c_[images["x"], images["y"]]
        chi2 = images["chi2"].sum()
        assert chi2 == pytest.approx(solve(client, model, [903], index, predicted), abs=1e-5)
        assert chi2 <= solve(client, model, [903], index, family.positions) + 1e-5
    assert ours.chi2 == pytest.approx(ours.images["chi2"].sum())


def steps_against_slopes(client, model, rows):
    """How far each step in chi-squared lies outside what the slopes at its ends allow."""
    result = client.chi2(model, rows, method="joint", gradient=True)
    steps = np.diff(rows, axis=0)
    ends = [(part * steps).sum(axis=1) for part in (result.gradient[:-1], result.gradient[1:])]
    change = np.diff(result.chi2)
    return np.maximum(np.minimum(*ends) - change, change - np.maximum(*ends)).max()


def test_joint_is_continuous_across_a_fold(daemon):
    client, lens = daemon.client, Model([MAIN], z_lens=0.3)
    found = client.images(lens, 2.2, 2.2, 2, [900])[:4]
    model = Model([MAIN], z_lens=0.3, families=[Family(2, np.c_[found["x"], found["y"]], 0.5)])
    rows = np.linspace(700, 950, 2500)[:, None]
    assert set(client.chi2(model, rows, method="image").lost) >= {0, 2}
    assert steps_against_slopes(client, model, rows) < 1e-3


def test_joint_is_continuous_beside_a_galaxy(daemon):
    client, lens = daemon.client, Model([MAIN], z_lens=0.3)
    families = observe(client, lens, [900], 0.4, 2, 1)
    x, y = families[0].positions[0]
    galaxy = Halo(81, Uniform(x - 5, x + 5), y + 0.3, 0, 0, 0.02, 5, 110)
    model = Model([MAIN, galaxy], z_lens=0.3, families=families)
    rows = np.c_[np.full(3000, 900), np.linspace(x - 3, x + 3, 3000)]
    assert steps_against_slopes(client, model, rows) < 1e-3


def test_a_row_does_not_depend_on_its_batch(daemon, model, truth):
    rows = truth * np.random.default_rng(0).normal(1, 0.003, (12, len(truth)))
    together = daemon.client.chi2(model, rows, method="joint", gradient=True)
    for row, chi2, gradient in zip(
        rows[::-1], together.chi2[::-1], together.gradient[::-1], strict=True
    ):
        alone = daemon.client.chi2(model, row, method="joint", gradient=True)
        assert alone.chi2 == chi2 and (alone.gradient == gradient).all()


@pytest.mark.parametrize("method", ["source", "image", "smooth", "tensor", "joint"])
def test_fluxes_count_under_every_method(lensctl, method):
    fit = lensctl("chi2", CASES / "flux-dropped/input.par", "--method", method, "--json")
    assert fit["chi2"] == pytest.approx(413.8, abs=0.05) and fit["dof"] == 3


def test_an_error_scale_is_normalised_by_images_less_families(daemon, model, truth):
    scaled = model.with_error_scale()
    result = daemon.client.chi2(scaled, [[*truth, 0], [*truth, np.log(3)]], method="joint")
    wide = daemon.client.chi2(lensd.Model.read(INPUT, sigma=3 * 0.15), truth, method="joint")
    assert result.chi2[1] == pytest.approx(wide.chi2) == pytest.approx(result.chi2[0] / 9)
    free = model.image_count - len(model.family_names)
    change = np.diff(-2 * result.log_likelihood - result.chi2)
    assert change == pytest.approx(2 * free * np.log(9))


@pytest.mark.parametrize(
    ("sigma", "scaling"),
    [
        (0.3, {"cut": Uniform(0.05, 100)}),
        (0.3, {"cut": Uniform(2, 20), "slope": Uniform(2.5, 6), "vdslope": Uniform(3, 5)}),
        (1.1, {"cut": Uniform(2, 20)}),
    ],
    ids=["wide prior", "free slopes", "large sigma"],
)
def test_tables_serve_within_their_bound(daemon, sigma, scaling):
    client, random = daemon.client, np.random.default_rng(4)
    x, y = random.uniform(-90, 90, (2, 200))
    members = [
        Members(x, y, random.uniform(19, 23, 200), 19, Uniform(50, 160), core=0.03, **scaling)
    ]
    lens = Model([MAIN], members=members, z_lens=0.3)
    priors = np.array([(p.prior.low, p.prior.high) for p in lens.parameters])
    families = observe(client, lens, priors.mean(axis=1), sigma / 3, 5)
    families = [Family(family.z, family.positions, sigma) for family in families]
    model = Model([MAIN], members=members, z_lens=0.3, families=families)
    rows = random.uniform(*priors.T, (10, len(priors)))
    rows[:, 0] = 900
    result = client.chi2(model, rows, method="image", details=True)
    entry = next(one for one in client.status()["models"] if one["model"] == model.hash)
    assert entry["direct_members"] / entry["rays"] < 200 / 3
    for row, images in zip(rows, result.images, strict=True):
        for index, family in enumerate(families):
            source = sources(client, model, family.positions, family.z, row).mean(axis=0)
            found = images[(model.images["family"] == index) & (images["flags"] != 1)]
            misses = sources(client, model, np.c_[found["x"], found["y"]], family.z, row) - source
            assert np.hypot(*misses.T).max() < 1e-5
