"""Flexible fits, cross-validation, and the naming of wrong images."""

import json
import shutil

import distributed
import numpy as np
import pytest
from scipy import stats

import lensd
from conftest import CASES, ROOT
from test_chains import target_of

STORED = ROOT / "tests/data/checkpoint-4"
OUTLIER = CASES / "outlier-not-named/model.par"
PLACES = np.array([[20, 18], [-25, 8], [3, -27], [-15, -22]]) / 3600 + (150, 2)


@pytest.mark.parametrize("count", [7, 90])  # fewer unknowns than residuals, and more
def test_the_solver_matches_dense_algebra(daemon, model, truth, count):
    draft, random = model.edit(truth), np.random.default_rng(count)
    for entry in (*draft.halos, *draft.groups, *draft.families):
        entry.fix()
    del draft.families[8:]
    for x, y in random.uniform(-30, 30, (count, 2)):
        draft.add(lensd.Halo(201, x, y, core=8, kappa=lensd.Gaussian(0, 0.01)))
    target, widths = target_of(draft.build(), daemon), random.uniform(0.3, 2, count)
    widths[0] = 0
    solved = target.solve(np.zeros(count), widths, 30, 1e-9, left_out=True)
    vector, free = target.space.vectors(solved.units[0]), widths > 0
    found = daemon.client.chi2(target.likelihood.model, vector, method="tensor", jacobian=True)
    slopes, pulls = (0.01 * found.jacobian * widths)[:, free], solved.units[0, free] / widths[free]
    curvature = slopes.T @ slopes + np.eye(count - 1)
    assert vector[0] == 0 and slopes.T @ found.residuals == pytest.approx(-pulls, abs=1e-3)
    peak = found.log_likelihood - pulls @ pulls / 2
    assert solved.evidences[0] == pytest.approx(peak - np.linalg.slogdet(curvature)[1] / 2)

    worst = int(solved.left_out.argmax())
    layout = target.likelihood.model.layout()
    layout.tables[4][worst, 3] = 1e4
    other = target_of(lensd.Model.of(layout), daemon)
    without = other.solve(solved.units, widths, 30, 1e-9).units[0]
    cost = (
        other.chi2(other.space.vectors(without)).chi2 + ((without[free] / widths[free]) ** 2).sum()
    )
    assert solved.left_out[0, worst] == pytest.approx(found.chi2 + pulls @ pulls - cost, rel=0.1)

    draws = target.solve(np.tile(solved.units, (300, 1)), widths, 9, 1e-3, seeds=np.arange(1, 301))
    white = (draws.units[:, free] / widths[free] - pulls) @ np.linalg.cholesky(curvature)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


def test_an_unphysical_start_has_no_evidence(daemon):
    halo = lensd.Halo(81, core=lensd.Uniform(1, 20), cut=lensd.Uniform(1, 20), v_disp=900)
    model = lensd.Model([halo], z_lens=0.3, families=[lensd.Family(2, [[9, 0], [-5, 0]])])
    solved = target_of(model, daemon).solve(np.array([2.0, -2]), np.ones(2), 5, left_out=True)
    assert solved.evidences == -np.inf and not solved.left_out.any()


@pytest.fixture(scope="module")
def clumpy():
    """A cluster with a dark clump that its model lacks, and the truth."""
    random, main = np.random.default_rng(1), lensd.Halo(81, 0, 0, 0.4, 30, 4, 300, 900)
    x, y = random.uniform(-20, 20, (2, 6))
    members = [lensd.Members(x, y, np.full(6, 19), 19, 120, 8, 0.05)]
    truth = lensd.Model(
        [main, lensd.Halo(81, 11, -9, 0, 0, 4, 25, 330)],
        members=members,
        z_lens=0.3,
        reference=(150, 2),
    )
    families = []
    with lensd.Client() as client:
        while len(families) < 9:
            z = random.uniform(1, 4)
            found = client.images(truth, *random.uniform(-3, 3, 2), z, size=64)
            found = found[abs(found["magnification"]) > 1.2]
            if len(found) >= 3 and abs(found["magnification"]).max() < 40:
                places = random.normal(np.c_[found["x"], found["y"]], 0.03)
                families.append(lensd.Family(z, places, 0.3))
    shape = lensd.Uniform(0.1, 0.7), lensd.Uniform(0, 180), lensd.Uniform(1, 10)
    free = lensd.Halo(81, 0, 0, *shape, 300, lensd.Uniform(700, 1100))
    place = {"z_lens": 0.3, "reference": (150, 2), "field": (-30, 30, -30, 30)}
    return lensd.Model([free], members=members, families=families, **place), truth


def test_a_flexible_fit_finds_the_missing_mass_and_its_folder_serves(
    clumpy, fit, daemon, lensctl, tmp_path
):
    (model, truth), folder = clumpy, tmp_path / "fit"
    model.write(tmp_path / "in.par")
    plain = fit(tmp_path / "in.par", "-o", tmp_path / "plain", "--json", "--draws", 30)
    assert "--flexible allows for it" in plain["warnings"][-1]
    summary = fit(
        tmp_path / "in.par", "-o", folder, "--flexible", "--json", "--draws", 60, pictures=True
    )
    found = summary["flexible"]
    assert found["log_evidence_ratio"] > 15 and found["significant_share"] > 0
    assert 0.03 < found["noise"]["median"] < 0.07 and "approximate" in summary["warnings"][0]
    assert (folder / "added.png").read_bytes().startswith(b"\x89PNG")

    result = lensd.FitResult.read(folder)
    assert daemon.client.chi2(result.model, result.best).chi2 == pytest.approx(summary["chi2"])
    assert lensctl("chi2", folder, "--json")["chi2"] == pytest.approx(summary["chi2"], abs=1e-4)
    assert list(result.to_arviz().posterior) == model.parameter_names
    got = daemon.client.magnify(result.model, PLACES, 2, samples=folder)
    true = daemon.client.magnify(truth, PLACES, 2)["magnification"]
    assert (abs(got["magnification"] - true) < 1.5 * (got["high"] - got["low"])).all()
    mass = lensctl("mass", folder, "--radius", 15, "--json")
    true = daemon.client.mass(truth, 15)["mass"][0]
    assert abs(mass["mass"] - true) < 1.5 * (mass["high"] - mass["low"]) < 0.05 * true
    assert lensctl("predict", folder, "--samples", 4, "--image", 150.005, 2, 2, "--json")["images"]
    done = lensctl("archive", folder, "--samples", 2, "--size", 8, "-o", tmp_path / "maps")
    assert "only its prior" in done.stderr and "not of this model" not in done.stderr
    assert b"FLEXIBLE" in (tmp_path / "maps/model_kappa.fits").read_bytes()


def test_a_flexible_fit_resumes_with_the_same_draws_and_keeps_its_choices(fit, tmp_path):
    options = OUTLIER, "--flexible", "--field", "off", "--heavy-tails", "--starts", 2, "-o"
    summary = fit(*options, tmp_path / "whole", "--draws", 30, "--json")
    assert summary["flexible"]["blobs"] == 0 and summary["worst_images"][0]["id"] == "2.3"
    fit(*options, tmp_path / "parts", "--draws", 20)
    draws = tmp_path / "parts/draws.f64"
    draws.write_bytes(draws.read_bytes()[:-300] + bytes(300))
    said = fit(*options, tmp_path / "parts", "--draws", 30, "--overwrite").stderr
    assert "damaged" in said and draws.read_bytes() == (tmp_path / "whole/draws.f64").read_bytes()
    assert (
        "--sheet 0.1, not 0.2"
        in fit(tmp_path / "parts", "--overwrite", "--sheet", 0.2, status=1).stderr
    )
    assert "does not apply" in fit(*options, tmp_path, "--chains", 4, status=2).stderr
    assert (
        "needs --flexible" in fit(OUTLIER, "-o", tmp_path / "no", "--field", 0.1, status=1).stderr
    )
    again = fit(tmp_path / "parts", "--overwrite", "--restart", "--draws", 4, "--json")
    assert "flexible" not in again and len(again["parameters"]) == 4
    assert "no --flexible" in fit(tmp_path / "parts", "--overwrite", "--flexible", status=1).stderr


def test_a_stored_flexible_fit_opens_and_goes_on(fit, daemon, tmp_path):
    shutil.copytree(STORED, tmp_path / "fit")
    stored, before = lensd.FitResult.read(STORED), (STORED / "draws.f64").read_bytes()
    chi2 = daemon.client.chi2(stored.model, stored.samples).chi2
    assert chi2 == pytest.approx(stored.chi2, abs=1e-4)
    summary = fit(tmp_path / "fit", "--overwrite", "--draws", 12, "--json")
    assert summary["samples"] == 12 and (tmp_path / "fit/draws.f64").read_bytes().startswith(before)
    assert summary["flexible"]["noise"]["best"] == stored.summary["flexible"]["noise"]["best"]


def test_additions_go_in_the_main_plane_beside_free_redshifts_delays_and_other_data(clumpy, daemon):
    draft = clumpy[0].edit()
    draft.add(lensd.Halo(1, 40, 30, v_disp=50, z=0.15))
    draft.families[0].z, draft.sigma = lensd.Uniform(0.8, 5), lensd.Uniform(0.1, 1)
    delayed, z = draft.families[1].images, draft.families[1].z
    days = daemon.client.rays(clumpy[1], np.c_[delayed["x"], delayed["y"]], z, timed=True)["days"]
    delayed["delay"][1], delayed["delay_error"][1] = (
        days[1] - days[0],
        0.02 * abs(days[1] - days[0]),
    )
    model = draft.build().with_table("dispersions", [[3, 180, 2, 0.8, 0.15]])
    with pytest.warns(lensd.ModelWarning) as caught:
        result = model.fit(endpoint=daemon.endpoint, flexible=True, draws=8, starts=4, quiet=True)
    assert any("SigposArcsec is not sampled" in str(note.message) for note in caught)
    best = dict(zip(result.model.parameter_names, result.best, strict=True))
    assert best["Redshift of 1"] == pytest.approx(clumpy[0].redshifts()[0], rel=0.15)
    assert best["Pot0 amplitude 2"] > 0.3 and result.model.planes == 2
    residuals = daemon.client.chi2(
        result.model, result.best, method="tensor", jacobian=True
    ).residuals
    assert abs(residuals).max() < 3


def test_negative_density_is_told(daemon):
    from lensd.fit.flexible.mass import about_density

    halos = [lensd.Halo(0, v_disp=900), lensd.Halo(201, 15, 0, core=3, kappa=-2)]
    model = lensd.Model(halos, z_lens=0.3, families=[lensd.Family(2, [[0, 9]])])
    (note,) = about_density(daemon.client, model, model.stated, model.field)
    assert "negative" in note and "(14, 2)" in note


def test_a_wrong_image_is_named_before_any_advice_on_errors(fit, tmp_path):
    summary = fit(OUTLIER, "-o", tmp_path, "--json", "--draws", 30, "--sigma", 0.1, "--validate")
    first = summary["worst_images"][0]
    assert first["id"] == "2.3" and first["left_out"] == pytest.approx(2.9, abs=0.1)
    assert "image 2.3 may be a wrong" in summary["warnings"][-1] and first["stands_out"]
    tried = {image["id"]: image for image in summary["validation"]["images"]}
    assert tried["2.3"]["miss"] == pytest.approx(2.9, abs=0.1) and tried["2.3"]["level"] > 0.999
    regions = (tmp_path / "images.reg").read_text()
    assert regions.count("\nline(") == 9 + 5 and "color=red tag={left out} text={2.3}" in regions
    assert json.loads((tmp_path / "summary.json").read_text()) == summary


def test_folds_run_on_dask_over_two_daemons(start_daemon, model):
    daemons = [start_daemon("--threads", "1") for _ in range(2)]
    how = {"endpoints": [one.endpoint for one in daemons], "quiet": True, "starts": 4, "folds": 4}
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(**local) as workers, distributed.Client(workers) as cluster:
        found = model.validate(executor=cluster.get_executor(), **how)
    assert all(one.client.status()["requests"]["solve"] > 2 for one in daemons)
    assert found == model.validate(**how)
    assert 0.5 < found["within_68"] < 0.85 and found["within_95"] > 0.85
