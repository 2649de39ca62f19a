"""The examples in the docs run, and their links lead somewhere."""

import json
import re
import subprocess
import sys

import arviz
import numpy as np
import pytest
from astropy.io import fits
from scipy import stats

import lensd
from conftest import BIN, INPUT, ROOT


def run_examples(page, monkeypatch, endpoint, folder=ROOT):
    monkeypatch.setenv("LENSD_ENDPOINT", endpoint)
    monkeypatch.chdir(folder)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
        exec(code, names)
    return names


def follow(page, monkeypatch, endpoint, folder, flags=""):
    """Its commands, with further flags for lensd-fit, and then its Python."""
    (folder / "examples").symlink_to(ROOT / "examples")
    commands = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.S))
    prelude = f'PATH={BIN}:$PATH; lensd-fit() {{ {sys.executable} -m lensd.fit "$@" {flags}; }}\n'
    monkeypatch.setenv("LENSD_ENDPOINT", endpoint)
    subprocess.run(["bash", "-ec", prelude + commands], cwd=folder, check=True)
    return run_examples(page, monkeypatch, endpoint, folder)


def test_a_client_written_from_the_protocol_page_works(daemon, monkeypatch):
    names = run_examples("docs/protocol.md", monkeypatch, daemon.endpoint)
    halo = lensd.Halo(81, 0, 0, 0.3, 20, 5, 200, lensd.Uniform(500, 1500))
    family = lensd.Family(2.0, [[16, 9], [-9, -6]], 0.5)
    model = lensd.Model([halo], z_lens=0.3, families=[family], field=(-50, 50, -50, 50))
    np.testing.assert_array_equal(names["gradient"], daemon.client.gradient(model, size=800))
    np.testing.assert_array_equal(names["chi2"], daemon.client.chi2(model, [[950], [1000]]).chi2)


def test_the_python_page_works(daemon, monkeypatch):
    names = run_examples("docs/python.md", monkeypatch, daemon.endpoint)
    assert np.isfinite(names["sampler"].get_log_prob()).all() and len(names["images"]) >= 3


def check_the_fit(folder, lensctl, model, truth):
    """It has converged on the truth, and all of its results agree."""
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["converged"] and (summary["sampler"], summary["method"]) == ("nuts", "joint")
    data = arviz.from_netcdf(folder / "posterior.nc")
    assert (
        data.posterior.sizes["chain"] >= 4
        and data.sample_stats["diverging"].sum() == summary["divergences"]
    )
    assert arviz.rhat(data).to_array().max() <= 1.01 and arviz.ess(data).to_array().min() >= 400
    assert arviz.ess(data, method="tail").to_array().min() == pytest.approx(summary["ess_tail"])
    samples, recorded = model.read_bayes(folder / "bayes.dat")
    offset = samples.mean(axis=0) - truth
    assert offset @ np.linalg.solve(np.cov(samples.T), offset) < stats.chi2.ppf(0.99, len(truth))
    best = lensctl("chi2", INPUT, "--best", folder / "best.par", "--json")
    assert (
        best["chi2"] == pytest.approx(summary["chi2"], abs=1e-3) and best["dof"] == summary["dof"]
    )
    replayed = lensctl("replay", INPUT, folder / "bayes.dat", "--json")["chi2"]
    np.testing.assert_allclose(replayed, recorded, atol=1e-4)
    again = lensd.Model.read(folder / "bestopt.par")
    assert again.parameter_names == model.parameter_names
    assert vars(again.parameters[0].prior) == pytest.approx(
        {"mean": np.median(samples[:, 0]), "width": 3 * samples[:, 0].std()}
    )
    assert f"{summary['chi2']:.2f}" in (folder / "chires.dat").read_text()
    for picture in ("corner", "cluster", "traces"):
        assert (folder / f"{picture}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / f"{picture}.pdf").read_bytes().startswith(b"%PDF")


def test_the_readme_works(daemon, monkeypatch, tmp_path, lensctl, model, truth):
    follow("README.md", monkeypatch, daemon.endpoint, tmp_path)
    assert fits.getdata("kappa.fits").max() > 1
    check_the_fit(tmp_path / "fit", lensctl, model, truth)


def test_the_guide_works(daemon, monkeypatch, tmp_path):
    names = follow("docs/guide.md", monkeypatch, daemon.endpoint, tmp_path, "--method tensor")
    fit, (candidate,) = names["fit"], names["candidates"]
    assert fit.converged and fit.summary["rms"] < 0.8
    assert candidate["low"] < 2.345 < candidate["high"]  # two images of the first family
    assert len((tmp_path / "work/magnified.csv").read_text().splitlines()) == 3
    assert len(names["magnified"]) == 2 and len(list((tmp_path / "work/archive").iterdir())) > 8
    assert len(lensd.Model.read("work/second.par").parameters) == len(fit.best) + 2


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=str)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)
