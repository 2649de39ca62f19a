"""Draws the example cluster: its members, its noisy images, and the files of its true values."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import lensd

FOLDER = Path(__file__).parent / "cluster"
REFERENCE = "#REFERENCE 3 150.0 2.2\n"
NOISE = 0.15  # arcsec, along each axis
FAMILIES = 25
FREE_REDSHIFTS = {4: 2.1, 11: 1.6, 19: 2.8}
TRUTH = {
    "O1 : x": 1.2,
    "O1 : y": -0.8,
    "O1 : emass": 0.45,
    "O1 : theta": 32.0,
    "O1 : rc": 12.0,
    "O1 : sigma": 920.0,
    "O2 : x": 36.5,
    "O2 : y": 21.0,
    "O2 : emass": 0.3,
    "O2 : theta": 110.0,
    "O2 : rc": 7.0,
    "O2 : sigma": 600.0,
    "O3 : sigma": 370.0,
    "Pot0 rcut": 8.0,
    "Pot0 sigma": 175.0,
} | {f"Redshift of {family}": z for family, z in FREE_REDSHIFTS.items()}


def true_vector(model: lensd.Model) -> NDArray[np.float64]:
    return np.array([TRUTH[name] for name in model.parameter_names])


def write_members(random: np.random.Generator) -> None:
    lines = [REFERENCE, "# id x y a b angle mag lum\n"]
    for number in range(1, 201):
        centre = (36, 21) if number % 4 == 0 else (0, 0)
        x, y = centre + random.normal(size=2) * (42, 34)
        magnitude = 23.5 - 5 * random.random() ** 2.5
        ratio, angle = random.uniform(0.55, 1), random.uniform(-90, 90)
        lines.append(f"{number} {x:.3f} {y:.3f} 1.0 {ratio:.3f} {angle:.1f} {magnitude:.2f} 0\n")
    (FOLDER / "members.cat").write_text("".join(lines))


def write_images(client: lensd.Client, random: np.random.Generator) -> None:
    # A model is read with its catalogue, so each free redshift first gets a stand-in family.
    stand_ins = [f"{family}.{i} 0 0 1 1 0 0 0\n" for family in FREE_REDSHIFTS for i in (1, 2)]
    (FOLDER / "images.cat").write_text(REFERENCE + "".join(stand_ins))
    model = lensd.Model.read(FOLDER / "input.par")
    lines, family = [REFERENCE, "# id x y a b angle z mag\n"], 1
    while family <= FAMILIES:
        z = FREE_REDSHIFTS.get(family, round(random.uniform(1, 6), 3))
        x, y = (9, 5) + random.normal(size=2) * (9, 6)
        images = client.images(model, x, y, z, true_vector(model))
        seen = images[abs(images["magnification"]) > 1]
        if not 3 <= len(seen) <= 5 or abs(seen["magnification"]).max() > 25:
            continue
        for number, image in enumerate(seen, 1):
            x, y = (image["x"], image["y"]) + NOISE * random.normal(size=2)
            known = 0 if family in FREE_REDSHIFTS else z
            lines.append(f"{family}.{number} {x:.4f} {y:.4f} 0.15 0.15 0 {known} 25\n")
        family += 1
    (FOLDER / "images.cat").write_text("".join(lines))


def main() -> None:
    random = np.random.default_rng(2026)
    write_members(random)
    with lensd.Client() as client:
        write_images(client, random)
        model = lensd.Model.read(FOLDER / "input.par")
        fit = client.chi2(model, true_vector(model))
    model.write_best(FOLDER / "truth.par", true_vector(model), fit.chi2)
    model.write_bayes(FOLDER / "truth.dat", true_vector(model), fit.chi2, fit.log_likelihood)
    print(f"{model}: chi2 {fit.chi2:.1f} at the true values")


if __name__ == "__main__":
    main()
