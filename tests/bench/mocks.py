"""Clusters whose truth is drawn from their priors, with noisy images of it."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import lensd
from lensd import Family, Halo, Members, Model, Uniform

Array = NDArray[np.float64]
Z_LENS = 0.35
EXAMPLE = Path(__file__).resolve().parents[2] / "examples/cluster"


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


def ridge(client: lensd.Client) -> tuple[Model, Array]:
    """240 images or a few more. Two main halos overlap and trade mass, and the true core of one
    lies just beyond its prior."""
    random, noise = np.random.default_rng(240), 0.4
    true = [
        (0, 0, 0.55, 30, 9, 850),
        (9, 6, 0.3, 60, 21, 750),
        (-45, -25, 0.35, 140, 6, 520),
        (50, 35, 0.2, 100, 4, 420),
    ]
    halos = [
        Halo(
            81,
            Uniform(x - 12, x + 12),
            Uniform(y - 12, y + 12),
            Uniform(0, 0.8),
            Uniform(0, 180),
            Uniform(0.5, 20),
            400,
            Uniform(200, 1300),
        )
        for x, y, *_ in true
    ]
    x, y = random.normal(0, 45, (2, 200))
    magnitudes = 23.5 - 5 * random.random(200) ** 2.5
    members = [Members(x, y, magnitudes, 19, Uniform(80, 250), Uniform(2, 30), 0.03)]
    lens = Model(halos, members=members, z_lens=Z_LENS)
    truth, families = np.r_[np.ravel(true), 160, 9], list[Family]()
    while sum(np.shape(family.positions)[0] for family in families) < 240:
        z = random.uniform(1.2, 5)
        positions, most = _images(client, lens, truth, z, 22, random)
        if most < 40:
            families.append(Family(z, random.normal(positions, noise), noise))
    place: dict[str, Any] = {"field": (-90, 90, -90, 90), "reference": (150, 2)}
    return Model(halos, members=members, families=families, z_lens=Z_LENS, forme=0, **place), truth


def small(client: lensd.Client, seed: int, excess: float = 1) -> tuple[Model, Array]:
    """One halo with six parameters, and four families. Their errors are independent, and `excess`
    times those stated."""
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
        families.append(Family(z, random.normal(positions, noise), noise / excess))
    return Model(halos, z_lens=Z_LENS, families=families), truth


def copies(count: int, folder: Path) -> tuple[Path, Array]:
    """Writes the example cluster many times over, 3000 arcsec apart, with one scaling relation."""
    one = Model.read(EXAMPLE / "input.par")
    truth = dict(zip(one.parameter_names, one.read_bayes(EXAMPLE / "truth.dat")[0][0], strict=True))
    places = [(3000.0 * (i % 4) - 4500, 3000.0 * (i // 4) - 3000) for i in range(count)]
    for name in ("members.cat", "images.cat"):
        rows = [
            line.split() for line in (EXAMPLE / name).read_text().splitlines() if line[0] != "#"
        ]
        lines = [
            f"c{i}_{label} {float(u) + x} {float(v) + y} {' '.join(rest)}\n"
            for i, (x, y) in enumerate(places)
            for label, u, v, *rest in rows
        ]
        (folder / name).write_text("#REFERENCE 3 150.0 2.2\n" + "".join(lines))
    text = (EXAMPLE / "input.par").read_text()
    first, end = text.index("potential main"), text.index("potfile")

    def moved(place: tuple[float, float]) -> str:
        def shift(line: re.Match[str]) -> str:
            *kind, last = line[2].split()
            ends = [float(word) + place[line[1] == "y"] for word in (*kind[1:], last)]
            return f"{line[1]}_centre " + " ".join(map(str, kind[:1] + ends))

        return re.sub(r"([xy])_centre (.*)", shift, text[first:end])

    free = [name.split()[-1] for name in truth if name.startswith("Redshift")]
    limits = "".join(f"z_m_limit 1 c{i}_{name} 1 1 6 0.01\n" for i in range(count) for name in free)
    head = "runmode\nreference 3 150.0 2.2\nend\nimage\nmultfile 1 images.cat\nforme -2\n"
    path = folder / "copies.par"
    path.write_text(
        f"{head}sigposArcsec 0.15\n{limits}end\n{''.join(map(moved, places))}{text[end:]}"
    )

    def true(name: str) -> float:
        if not (halo := re.match(r"O(\d+) : (.*)", name)):
            return float(truth[re.sub(r"c\d+_", "", name)])
        copy, index = divmod(int(halo[1]) - 1, text.count("\npotential "))
        shift = dict(zip("xy", places[copy], strict=True)).get(halo[2], 0)
        return float(truth[f"O{index + 1} : {halo[2]}"] + shift)

    return path, np.array([true(name) for name in Model.read(path).parameter_names])
