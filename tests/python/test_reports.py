"""What a fit hands to a paper: its table, its picture, and its place beside other fits."""

import json
import re
import shutil

import numpy as np
import pytest

import lensd
from conftest import CASES
from lensd.fit.report.labels import place_labels
from lensd.fit.report.scene import frame, framed_lines, resample
from lensd.fit.report.symbols import with_errors


def test_a_fit_is_reported_compared_and_measured_by_its_folder(fit, lensctl, daemon, tmp_path):
    shutil.copytree(CASES / "sigma-column-ignored", tmp_path / "in")
    par = tmp_path / "in/model.par"
    par.write_text(
        par.read_text()
        .replace(" main", " BCG_&1")
        .replace("ellipticity 1 0.1 0.7", "core_radius_kpc 1 10 90")
    )
    summary = fit(par, "-o", tmp_path / "a", "--method", "tensor", "--starts", 4, "--json")
    core, kpc = summary["parameters"][0], lensd.Model.read(par).kpc_per_arcsec()
    assert (core["label"], core["prior_unit"], core["unit"]) == ("BCG_&1 : rc", "kpc", "arcsec")
    row = re.search(
        r"BCG\\_\\&1 & .* & kpc & \$([\d.]+)\^", (tmp_path / "a/parameters.tex").read_text()
    )
    assert float(row[1]) == pytest.approx(core["median"] * kpc, abs=0.05)

    for name, change in (
        ("b", {"log_evidence": summary["log_evidence"] + 2, "validation": {"median_miss": 0.4}}),
        ("c", {"method": "smooth"}),
    ):
        shutil.copytree(tmp_path / "a", tmp_path / name)
        (tmp_path / name / "summary.json").write_text(json.dumps(summary | change))
    with pytest.warns(lensd.ModelWarning, match="c has no Bayes factor, since its likelihood"):
        table = lensd.compare(*(tmp_path / name for name in "abc"))
    np.testing.assert_allclose(
        [table["log_bayes_factor"], table["left_out"]], [[0, 2, np.nan], [np.nan, 0.4, np.nan]]
    )
    assert "no finished fit" in lensctl("compare", tmp_path / "a", tmp_path / "in", status=1).stderr

    wanted = lensctl("mass", tmp_path / "a", "--radius", 10, "--json")
    found = daemon.client.mass(tmp_path / "a", 10)[0]
    assert all(found[key] == pytest.approx(wanted[key]) for key in ("mass", "low", "high"))
    result = lensd.FitResult.read(tmp_path / "a")
    daemon.client.map(result.model, "kappa", 2, result.best, size=50).write(tmp_path / "sky.fits")
    figure = result.plot(background=tmp_path / "sky.fits", endpoint=daemon.endpoint)
    assert len(figure.axes) == 1 and {text.get_text() for text in figure.axes[0].texts} > set(
        result.model.images["id"]
    )


def test_errors_have_two_digits():
    assert with_errors(1234.567, 12.3, 140) == "1235^{+140}_{-12}"
    assert with_errors(-2.5e14, 3.1e12, 4e12) == r"-2.500^{+0.040}_{-0.031}\times 10^{14}"


def test_240_labels_cover_neither_each_other_nor_an_image():
    random = np.random.default_rng(0)
    points = np.vstack([random.normal(240, 60, (200, 2)), random.normal(200, 12, (40, 2))])
    sizes = np.c_[random.uniform(9, 19, 240), np.full(240, 5)]
    centres = np.vstack([place_labels(points, sizes, 2.75, np.array([480, 480])), points])
    halves = np.vstack([sizes / 2, np.full((240, 2), 2.75)])
    overlaps = (abs(centres[:240, None] - centres) < halves[:240, None] + halves).all(axis=2)
    assert overlaps.sum() == 240  # each with itself


def test_the_frame_cuts_no_critical_line_and_the_background_lies_in_it(daemon, tmp_path):
    family = lensd.Family(2, [[26, 1], [27, -2]])
    model = lensd.Model(
        [lensd.Halo(1, ellipticity=0.6, v_disp=950)],
        families=[family],
        z_lens=0.3,
        reference=(150, -60),
    )
    lines, field = framed_lines(daemon.client, model, model.stated, 2)
    assert (
        field[0] < lines[0][:, 0].min() < -15 < frame(model)[0]
        and (lines[0][0] == lines[0][-1]).all()
    )
    assert field[2] < lines[0][:, 1].min() and lines[0][:, 1].max() < field[3]
    ramp = daemon.client.map(model, "kappa", 2, size=(90, 70), field=(-40, 49, -30, 39))
    ramp.values[:] = np.arange(-40, 50) + 100 * np.arange(-30, 40)[:, None]
    ramp.write(tmp_path / "ramp.fits")
    shown = resample(tmp_path / "ramp.fits", model.reference, (-10, 60, 0, 20))
    assert (
        shown[[0, -1], 0] == pytest.approx([-10, 1990], abs=0.01) and np.isnan(shown[:, -1]).all()
    )
