"""A modeller's daily jobs on the published clusters: init, redshift, area and delens."""

import functools
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits

import lensd
from fitting import fit
from measure import LENSCTL, best_time, report, run

CATALOGUES = {
    "abell-s1063": ("mul_silver.cat", "ref_potential_w_clumpNE.cat", 0.3475),
    "smacs0723": ("arcs.dat", "galcat.cat", 0.39),
}
MODELS = {"abell-s1063": "SMACS2248_HFF_NE.par", "abell2744": "as-run.par"}
FOLDS = 4


def fit_from_catalogues(data: Path, folder: Path) -> None:
    for name, (images, members, z_lens) in CATALOGUES.items():
        path = folder / f"{name}.par"
        catalogues = "--images", data / name / images, "--members", data / name / members
        run(LENSCTL, "init", *catalogues, "--z-lens", z_lens, "-o", path)
        done = fit(path, folder / "first")
        rms = done.summary["rms"] if done.summary["converged"] else np.inf
        report(f"{name} from its two catalogues: the converged rms, arcsec", rms, 0.8)


def write_candidates(model: lensd.Model, families: list[int], path: Path) -> Path:
    assert model.reference
    rows = model.images[np.isin(model.images["family"], families)]
    lines = [f"{row['id']} {row['x']} {row['y']}\n" for row in rows]
    path.write_text("#REFERENCE 3 {} {}\n".format(*model.reference) + "".join(lines))
    return path


def write_arc(model: lensd.Model, path: Path) -> Path:
    """500 pixels a side of 0.03 arcsec, around the first image."""
    x, y = (model.images[axis][0] for axis in "xy")
    with lensd.Client() as client:
        grid = client.map(model, "kappa", size=500, field=(x - 7.5, x + 7.5, y - 7.5, y + 7.5))
    light = np.exp(-((np.indices((500, 500)) - 250) ** 2).sum(axis=0) / (2 * 30**2))
    fits.writeto(path, light, grid.wcs.to_header(relax=True))
    return path


def time_jobs(cluster: Path, folder: Path) -> None:
    path = cluster / MODELS[cluster.name]
    model = lensd.Model.read(path, best=cluster / "best.par")
    chain = "--bayes", cluster / "bayes.dat", "--samples", 200
    candidates = write_candidates(model, list(range(20)), folder / "candidates.cat")
    thresholds = [word for mu in (2, 5, 10) for word in ("--magnification", mu)]
    arc = write_arc(model, folder / "arc.fits"), "-o", folder / "source.fits"
    jobs: dict[str, tuple[int, list[object]]] = {
        "redshift of 20 families": (2, [candidates]),
        "area at 1000 x 1000": (15, ["--z-source", 6, "--size", 1000, *thresholds]),
        "delens of 500 x 500 pixels": (2, [*arc, "--z-source", 2]),
    }
    for name, (most, options) in jobs.items():
        command = functools.partial(run, LENSCTL, name.split()[0], path, *options, *chain)
        report(f"{name}, over 200 samples, seconds", best_time(command, 3), most)


def hide_redshifts(cluster: Path, folder: Path) -> None:
    """Each fold of the families with fixed redshifts is left out of a new fit."""
    model = lensd.Model.read(cluster / MODELS[cluster.name])
    known = [i for i, family in enumerate(model.edit().families) if "z" not in family.priors]
    errors, levels = [], []
    for fold in range(FOLDS):
        hidden, draft = known[fold::FOLDS], model.edit()
        draft.families[:] = [one for i, one in enumerate(draft.families) if i not in hidden]
        rest = draft.build().fit(quiet=True)
        candidates = write_candidates(model, hidden, folder / "hidden.cat")
        with lensd.Client() as client:
            found = client.redshift(rest, candidates)
        true = model.redshifts()[hidden]
        errors += list(abs(found.families["z"] - true) / (1 + true))
        levels += list(abs((found.percentiles < true[:, None]).mean(axis=1) - 0.5) * 2)
    report(
        f"{cluster.name}, {len(known)} hidden redshifts: median |dz|/(1 + z)",
        float(np.median(errors)),
    )
    for level in (0.68, 0.95):
        report(
            f"  the share inside their {level:.0%} intervals",
            float(np.mean(np.array(levels) <= level)),
        )


def check_daily_jobs(data: Path, folder: Path) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lensd.ModelWarning)
        time_jobs(data / "abell2744", folder)
        fit_from_catalogues(data, folder)
        for name in MODELS:
            hide_redshifts(data / name, folder)
