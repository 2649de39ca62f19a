"""Clusters whose truth is drawn from their priors, with noisy images of it."""

import numpy as np
from numpy.typing import NDArray

import lensd
from lensd import Family, Halo, Members, Model, Uniform

Array = NDArray[np.float64]
Z_LENS = 0.35


def _draw(model: Model, random: np.random.Generator) -> Array:
    ends = [(p.prior.low, p.prior.high) for p in model.parameters if isinstance(p.prior, Uniform)]
    return np.asarray(random.uniform(*np.transpose(ends)))


def _images(
    client: lensd.Client,
    lens: Model,
    truth: Array,
    z: float,
    reach: float,
    random: np.random.Generator,
    on_caustic: bool = False,
) -> tuple[Array, float]:
    """The bright images of a source that has three to five, and their greatest magnification."""
    while True:
        x, y = random.uniform(-reach, reach, 2)
        if on_caustic:
            rays = client.rays(lens, random.uniform(-2 * reach, 2 * reach, (300, 2)), z, truth)
            ray = rays[abs(rays["a11"] * rays["a22"] - rays["a12"] * rays["a21"]).argmin()]
            x, y = ray["x"], ray["y"]
        found = client.images(lens, x, y, z, truth, size=64)
        found = found[abs(found["magnification"]) > 1]
        if 3 <= len(found) <= 5:
            return np.c_[found["x"], found["y"]], abs(found["magnification"]).max()


def large(client: lensd.Client, forme: int) -> tuple[Model, Array]:
    """60 parameters, and 300 images or a few more, with three families on critical lines."""
    random, noise, free_redshifts = np.random.default_rng(300), 0.3, 22
    places = [
        (0, 0, 900),
        (35, 18, 700),
        (-32, -20, 600),
        (-15, 38, 450),
        (22, -35, 450),
        (55, -5, 400),
    ]
    halos = [
        Halo(
            81,
            Uniform(x - 6, x + 6),
            Uniform(y - 6, y + 6),
            Uniform(0.05, 0.7),
            Uniform(0, 180),
            Uniform(2, 15),
            300,
            Uniform(0.8 * v, 1.2 * v),
        )
        for x, y, v in places
    ]
    x, y = random.normal(0, 40, (2, 200))
    members = [
        Members(
            x, y, 23.5 - 5 * random.random(200) ** 2.5, 19, Uniform(100, 220), Uniform(3, 20), 0.03
        )
    ]
    lens = Model(halos, members=members, z_lens=Z_LENS)
    truth, families, redshifts = _draw(lens, random), list[Family](), []
    while sum(np.shape(family.positions)[0] for family in families) < 300:
        z = random.uniform(1.2, 5)
        positions, most = _images(client, lens, truth, z, 25, random, len(families) < 3)
        if most > 80 if len(families) < 3 else most < 30:
            free = 3 <= len(families) < 3 + free_redshifts
            redshifts += [z] * free
            families.append(
                Family(Uniform(1, 6) if free else z, random.normal(positions, noise), noise)
            )
    model = Model(
        halos,
        members=members,
        families=families,
        z_lens=Z_LENS,
        forme=forme,
        field=(-90, 90, -90, 90),
        reference=(150, 2),
    )
    values = dict(zip(lens.parameter_names, truth, strict=True))
    return model, np.array(
        [values[name] if name in values else redshifts.pop(0) for name in model.parameter_names]
    )


def _about_barycentre(rays: NDArray[np.void], errors: Array) -> Array:
    """Conditions a family's errors on leaving the mean of its sources where it was."""
    mean = np.hstack([[[ray["a11"], ray["a12"]], [ray["a21"], ray["a22"]]] for ray in rays])
    return np.asarray(errors - (np.linalg.pinv(mean) @ mean @ errors.ravel()).reshape(-1, 2))


def small(client: lensd.Client, seed: int, independent: bool) -> tuple[Model, Array]:
    """One halo with six parameters, and four families. Errors that are not independent are those
    that LENSTOOL's likelihood assumes, for which the barycentre is the true source."""
    random, noise = np.random.default_rng(seed), 0.2
    halos = [
        Halo(
            81,
            Uniform(-3, 3),
            Uniform(-3, 3),
            Uniform(0.2, 0.6),
            Uniform(0, 180),
            Uniform(1, 6),
            300,
            Uniform(800, 1100),
        )
    ]
    lens = Model(halos, z_lens=Z_LENS)
    truth, families = _draw(lens, random), []
    for z in (1.2, 2, 3, 4.5):
        positions = _images(client, lens, truth, z, 8, random)[0]
        errors = random.normal(0, noise, positions.shape)
        if not independent:
            errors = _about_barycentre(client.rays(lens, positions, z, truth), errors)
        families.append(Family(z, positions + errors, noise))
    return Model(halos, z_lens=Z_LENS, families=families), truth
