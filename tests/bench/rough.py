"""Clusters that are neither of the form of their model, nor of that of a flexible fit."""

from dataclasses import dataclass

import numpy as np

import lensd
from lensd import Family, Halo, Members, Model, Uniform
from mocks import Z_LENS, Array

NOISE = 0.03  # arcsec
_MAG0, _SIGMA, _CUT = 19.0, 170.0, 10.0


@dataclass(frozen=True)
class Mock:
    """`points` are x, y and z among the images, where the truth has `magnifications` under 15."""

    model: Model
    points: Array
    magnifications: Array


def _main_halo(
    x: float, y: float, v: float, rough: bool, random: np.random.Generator
) -> list[Halo]:
    """A rough one has three parts of growing size, each offset and twisted from the last."""
    shape, angle, core = random.uniform((0.25, 0, 4), (0.6, 180, 9))
    if not rough:
        return [Halo(81, x, y, shape, angle, core, 300, v)]
    parts = []
    for inner, outer in ((core * 0.7, 25), (18, 80), (60, 400)):
        dx, dy, twist, change, weight = random.normal(0, (0.2 * inner, 0.2 * inner, 15, 0.1, 0.08))
        x, y, angle = x + dx, y + dy, angle + twist
        ellipticity = np.clip(shape + change, 0.05, 0.75)
        parts.append(Halo(81, x, y, ellipticity, angle, inner, outer, v * np.exp(weight)))
    return parts


def _unlisted(random: np.random.Generator) -> list[Halo]:
    """Dark clumps all over the field, and groups beyond it."""
    clumps = zip(*random.uniform(-70, 70, (2, 60)), 45 * (1 + random.pareto(3.5, 60)), strict=True)
    halos = [Halo(81, x, y, 0, 0, v / 150, v / 12, min(v, 200)) for x, y, v in clumps]
    for radius, turn, v in random.uniform((70, 0, 300), (150, 2 * np.pi, 550), (3, 3)):
        halos.append(Halo(81, radius * np.cos(turn), radius * np.sin(turn), 0, 0, 5, 100, v))
    return halos


def _families(client: lensd.Client, truth: Model, random: np.random.Generator) -> list[Family]:
    families: list[Family] = []
    while len(families) < 30:
        z = random.uniform(1, 5)
        source = client.rays(truth, random.uniform(-40, 40, 2), z)
        found = client.images(truth, source["x"], source["y"], z, size=64, field=truth.field)
        sizes = abs(found["magnification"])
        found = found[sizes > 1.5]
        if 3 <= len(found) <= 6 and sizes.max() < 60:
            families.append(Family(z, random.normal(np.c_[found["x"], found["y"]], NOISE), NOISE))
    return families


def mock(client: lensd.Client, seed: int, rough: bool = True) -> Mock:
    """With `rough` False, the truth is of the plain model's form."""
    random = np.random.default_rng([seed, rough])
    turn, apart = random.uniform((0, 25), (2 * np.pi, 45))
    mains = [(0.0, 0.0, random.uniform(850, 1000))]
    mains.append((apart * np.cos(turn), apart * np.sin(turn), random.uniform(450, 650)))
    x, y = random.normal(0, 38, (2, 100))
    magnitudes = 23 - 4.5 * random.random(100) ** 2
    light = 10 ** (0.4 * (_MAG0 - magnitudes))
    v = _SIGMA * light**0.25 * np.exp(random.normal(0, 0.15 * rough, 100))
    cut = _CUT * light**0.5 * np.exp(random.normal(0, 0.3 * rough, 100))
    halos = [part for main in mains for part in _main_halo(*main, rough, random)]
    halos += [
        Halo(81, x[i], y[i], 0, 0, 0.03 * light[i] ** 0.5, cut[i], v[i]) for i in range(len(x))
    ]
    field = (-90, 90, -90, 90)
    truth = Model(halos + (_unlisted(random) if rough else []), z_lens=Z_LENS, field=field)
    shape = Uniform(0, 0.8), Uniform(0, 180), Uniform(0.5, 25), 300, Uniform(200, 1400)
    free = [Halo(81, Uniform(u - 10, u + 10), Uniform(w - 10, w + 10), *shape) for u, w, _ in mains]
    free.append(Halo(14, gamma=Uniform(0, 0.3), angle=Uniform(0, 180)))
    members = [Members(x, y, magnitudes, _MAG0, Uniform(80, 300), Uniform(2, 40), 0.03)]
    families = _families(client, truth, random)
    model = Model(
        free, members=members, families=families, z_lens=Z_LENS, field=field, reference=(150, 2)
    )
    beside = random.choice(np.c_[model.images["x"], model.images["y"]], 200)
    points = np.c_[random.normal(beside, 5), random.uniform(1, 6, len(beside))]
    rays = client.rays(truth, points[:, :2], points[:, 2])
    sizes = 1 / abs(rays["a11"] * rays["a22"] - rays["a12"] * rays["a21"])
    return Mock(model, points[sizes < 15], sizes[sizes < 15])
