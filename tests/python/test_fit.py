"""lensd-fit, run as a user runs it."""

import io
import re
import time

import dynesty
import numpy as np
import pytest
from scipy.signal import lfilter

import lensd
from conftest import CASES, CLUSTER, INPUT
from lensd.fit.diagnose import evidence, statistics
from lensd.fit.diagnose.convergence import assess, confirm, group_chains
from lensd.fit.progress import Progress
from lensd.fit.search.modes import find_modes
from lensd.fit.space import Space
from lensd.fit.target import Target

WRAP = CASES / "angle-wrap/input.par"


def target_of(model, daemon, method):
    likelihood = lensd.Likelihood(model, daemon.endpoint)
    return Target(likelihood, Space(likelihood), method)


@pytest.mark.parametrize("options", [["--method", "smooth"], ["--method", "image"]])
def test_angles_are_periodic_and_the_evidence_is_dynestys(fit, daemon, tmp_path, options):
    summary = fit(WRAP, "-o", tmp_path, "--json", *options)
    angles = lensd.Model.read(WRAP).read_bayes(tmp_path / "bayes.dat")[0][:, 1]
    assert summary["converged"] and (angles < 90).mean() == pytest.approx(0.26, abs=0.07)
    angle = summary["parameters"][1]
    assert ((angle["median"] + 90) % 180 - 90, angle["plus"]) == pytest.approx(
        (-0.13, 0.2), abs=0.04
    )
    if "image" in options:
        return
    likelihood = lensd.Likelihood(WRAP.with_name("centred.par"), daemon.endpoint)
    nested = dynesty.NestedSampler(
        likelihood.log_likelihood,
        likelihood.prior_transform,
        3,
        nlive=150,
        bootstrap=0,
        rstate=np.random.default_rng(0),
    )
    nested.run_nested(print_progress=False)
    error = np.hypot(nested.results.logzerr[-1], summary["own_log_evidence_error"])
    assert summary["own_log_evidence"] == pytest.approx(nested.results.logz[-1], abs=3 * error)


def test_the_evidence_has_a_closed_form_for_one_velocity(daemon):
    """Two opposite images of a sphere are each off by the error of its Einstein radius."""
    halos = [lensd.Halo(0, v_disp=lensd.Uniform(500, 1200))]
    model = lensd.Model(halos, z_lens=0.3, families=[lensd.Family(2, [[20, 0], [-10, 0]], 0.05)])
    speed = 299792.458 * np.sqrt(15 / (4 * 648000 * model.efficiency(2)))
    width = 0.05 / np.sqrt(2) * speed / 30
    target = target_of(model, daemon, "image")
    draws = np.random.default_rng(0).normal(speed, width, (4, 500, 1))
    scores = target.chi2(draws.reshape(-1, 1)).log_likelihood.reshape(4, -1)
    found = evidence.estimate(target, target.space.units(draws), scores, [[0, 1, 2, 3]], 0)
    expected = np.log(np.sqrt(2 * np.pi) * width / 700 / (2 * np.pi * 0.05**2) ** 2)
    assert found.error < 0.01 and found.log == pytest.approx(expected, abs=4 * found.error + 1e-4)


def test_edges_and_loose_parameters_are_spoken_of(fit, write_par, tmp_path):
    halo = "potential; profile 1; v_disp 800; z_lens 0.3; ellipticity {}; end; limit; {}; end;"
    seen = "image; multfile 1 seen.cat; sigposArcsec 0.1; end"
    pair = "#REFERENCE 3 150 -60\n1.1 20 0 1 1 0 2 0\n1.2 -10 0 1 1 0 2 0\n"
    path = write_par(halo.format(0, "v_disp 1 500 815; angle_pos 1 0 180") + seen, seen=pair)
    notes = " ".join(fit(path, "-o", tmp_path / "a", "--json", "--draws", 50)["warnings"])
    assert "sigma presses on the upper edge" in notes and "theta is not constrained" in notes


def test_separate_modes_are_spoken_of_and_hold_their_true_shares(fit, daemon, write_par, tmp_path):
    """A second sphere may lie on either side of the line of the images."""
    first = "potential; profile 0; v_disp 700; z_lens 0.3; end; limit; end;"
    second = "potential; profile 0; v_disp 450; x_centre 4; z_lens 0.3; end;"
    seen = "image; multfile 1 seen.cat; sigposArcsec 0.1; end"
    pair = "#REFERENCE 3 150 -60\n1.1 18 0 1 1 0 2 0\n1.2 -10 0 1 1 0 2 0\n"
    path = write_par(f"{first}{second} limit; y_centre 3 12 20; end; {seen}", seen=pair)
    summary = fit(path, "-o", tmp_path / "fit", "--json", "--draws", 50)
    assert summary["converged"] is False and len(summary["modes"]) == 2
    assert "2 separate modes, with chi2" in " ".join(summary["warnings"])

    summary = fit(path, "-o", tmp_path / "fit", "--json", "--overwrite", pictures=True)
    likelihood, y = lensd.Likelihood(path, daemon.endpoint, method="joint"), np.r_[-80:80:0.02]
    density = 0.02 * np.exp(likelihood.log_prob(y[:, None]))
    below = density[y < 0].sum() / density.sum()
    assert (
        summary["converged"] and "they hold" in " ".join(summary["warnings"]) and 0.1 < below < 0.4
    )
    assert min(mode["share"] for mode in summary["modes"]) == pytest.approx(below, abs=0.01)
    samples = likelihood.model.read_bayes(tmp_path / "fit/bayes.dat")[0]
    assert (samples < 0).mean() == pytest.approx(below, abs=2 / np.sqrt(len(samples)))
    assert summary["log_evidence"] == pytest.approx(np.log(density.sum()), abs=0.03)


def test_a_poor_fit_is_softened_more_and_says_so(fit, write_par, tmp_path):
    halo = "potential; profile 0; v_disp 800; z_lens 0.3; end; limit; v_disp 1 500 1200; end;"
    bent = "#REFERENCE 3 150 -60\n1.1 20 0 1 1 0 2 0\n1.2 -10 2 1 1 0 2 0\n"
    path = write_par(halo + "image; multfile 1 seen.cat; sigposArcsec 0.1; end", seen=bent)
    short = path, "-o", tmp_path / "fit", "--draws", 10, "--overwrite", "--method", "smooth"
    said = fit(*short).stderr
    assert "with a softening of 0.1" in said and "the stated errors are too small" in said
    assert "the evidence is not comparable with others: its softening is 0.1" in said
    assert fit(*short, "--json")["softening"] == 0.1
    assert fit(*short, "--json", "--restart", "--softening", 0.03)["softening"] == 0.03
    # The predictions lie on one line through the centre, which halves the images' bend.
    misfit = np.hypot(20, np.hypot(10, 2)) * np.sin(np.arctan(0.2) / 2)
    for sigma, factors in ((0.4, [misfit / 0.4]), (1.0, [])):
        said = " ".join(fit(*short, "--json", "--restart", "--sigma", sigma)["warnings"])
        found = [float(factor) for factor in re.findall(r"a factor of about ([\d.]+):", said)]
        assert found == pytest.approx(factors, rel=0.04)


def test_the_mode_of_abell_s1063_is_as_good_as_the_record(daemon, published):
    target = target_of(published / "abell-s1063/SMACS2248_HFF_NE.par", daemon, "smooth")
    search = find_modes(target, 8, np.random.default_rng(0), Progress())
    assert search.hits >= 3
    assert target.likelihood.chi2(target.space.vectors(search.modes[0].unit)).chi2 <= 1.1 * 66.69


def test_a_model_with_nothing_to_fit_makes_no_folder(fit, tmp_path):
    assert "no free parameter" in fit(CLUSTER / "truth.par", "-o", tmp_path / "x", status=1).stderr
    assert not list(tmp_path.iterdir())


def test_convergence_is_denied_to_chains_that_drift_or_stay_apart():
    free = lensd.Gaussian(0, 9)
    model = lensd.Model(
        [lensd.Halo(1, free, free)], z_lens=0.3, families=[lensd.Family(2, [[1, 1]])]
    )
    space, mixed = (
        Space(lensd.Likelihood(model)),
        np.random.default_rng(0).standard_normal((4, 500, 2)),
    )
    assert confirm(space, mixed, None).converged
    assert len(group_chains(space, list(mixed + 9 * (np.arange(4) % 2)[:, None, None]))) == 2
    thin = mixed @ [[1, 1], [0.1, -0.1]] + [1, -1] * (np.arange(4) % 2)[:, None, None]
    assert group_chains(space, list(thin), True) == [[0, 2], [1, 3]]  # each parameter overlaps
    for bad in (mixed + np.linspace(0, 1, 500)[:, None], mixed[:, :3], mixed[:, :60]):
        assert not assess(space, bad, None).converged
    assert not assess(space, mixed, np.arange(2000).reshape(4, 500) % 80 == 0).converged

    # The lowest twentieth of the draws come in a few runs, so the tail is poorly known.
    sticky = mixed.copy()
    for chain in sticky:
        order = chain[:, 0].argsort()
        for run, start in zip(np.array_split(order[:25], 2), (100, 350), strict=True):
            places = np.arange(start, start + len(run))
            chain[np.r_[run, places], 0] = chain[np.r_[places, run], 0]
    found = assess(space, sticky, None)
    assert found.ess.min() > 400 > found.tail_ess.min() and not found.converged

    first = next(n for n in range(90, 500, 5) if assess(space, mixed[:, :n], None).converged)
    assert "not yet confirmed" in str(confirm(space, mixed[:, :first], None))
    many = np.random.default_rng(1).standard_normal((400, 16, 2))
    assert assess(space, many, None).converged
    assert "single chains" in str(assess(space, many[:, :1] + 0.1 * many, None))
    assert not assess(space, many + np.linspace(0, 1, 16)[:, None], None).converged


@pytest.mark.parametrize("memory", [-0.3, 0.5, 0.95])
def test_the_statistics_are_arvizs(memory):
    arviz, random = pytest.importorskip("arviz"), np.random.default_rng(3)
    values = lfilter([1], [1, -memory], random.standard_t(4, (4, 501, 3)), axis=1).round(1)
    for name, ours, theirs in (
        ("rank", statistics.rank_rhat, arviz.rhat),
        ("bulk", statistics.bulk_size, arviz.ess),
        ("tail", statistics.tail_size, arviz.ess),
        ("mean", statistics.mean_size, arviz.ess),
    ):
        expected = [theirs(values[..., i], method=name) for i in range(3)]
        assert ours(values) == pytest.approx(expected, rel=1e-9), name


def test_a_fitted_sigma_finds_errors_that_were_understated(fit, lensctl, tmp_path):
    summary = fit(INPUT, "-o", tmp_path / "a", "--sigma", "fit", "--method", "tensor", "--json")
    scale = summary["error_scale"]
    assert summary["converged"] and abs(scale["median"] - 1) < 3 * scale["plus"] < 0.4
    assert lensctl("chi2", tmp_path / "a", "--json")["chi2"] == pytest.approx(summary["chi2"], 1e-4)
    lensd.Model.read(INPUT, sigma=0.05).write(tmp_path / "narrow.par")
    narrow = fit(
        tmp_path / "narrow.par",
        "-o",
        tmp_path / "b",
        "--sigma",
        "fit",
        "--method",
        "tensor",
        "--json",
    )
    assert narrow["error_scale"]["median"] == pytest.approx(3 * scale["median"], rel=0.03)
    for ours, theirs in zip(narrow["parameters"][:-1], summary["parameters"], strict=False):
        assert ours["std"] == pytest.approx(theirs["std"], rel=0.25), ours["name"]


def test_a_model_built_in_code_fits_from_python(daemon):
    """Two opposite images of a sphere give its Einstein radius, whatever their source."""
    halos = [lensd.Halo(0, v_disp=lensd.Uniform(500, 1200))]
    model = lensd.Model(halos, z_lens=0.3, families=[lensd.Family(2, [[20, 0], [-10, 0]], 0.05)])
    speed = 299792.458 * np.sqrt(15 / (4 * 648000 * model.efficiency(2)))
    width = 0.05 / np.sqrt(2) * speed / 30
    result = model.fit(endpoint=daemon.endpoint, seed=3, chains=40)
    assert result.converged and result.folder is None and "converged" in repr(result)
    assert result.samples.mean() == pytest.approx(speed, abs=0.15 * width)
    assert result.samples.std() == pytest.approx(width, rel=0.1)
    assert result.best_model.stated == pytest.approx([speed], abs=0.05 * width)
    data = result.to_arviz()
    assert data.posterior[model.parameter_names[0]].values.ravel() == pytest.approx(
        result.samples[:, 0]
    )
    assert data.sample_stats["diverging"].dtype == bool and data.posterior.sizes["chain"] == 40
    with pytest.warns(lensd.ModelWarning, match="NOT CONVERGED"):
        model.fit(endpoint=daemon.endpoint, draws=10)
    with pytest.raises(lensd.InvalidInput, match="from 4 to 1024"):
        model.fit(endpoint=daemon.endpoint, chains=2)


def test_progress_is_logged_now_and_then(monkeypatch):
    clock, log = [0.0], io.StringIO()
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    progress = Progress(stream=log)
    for second in range(1, 70):
        clock[0] = second
        progress.sampling(second, 2 * second, second / 100)
    assert log.getvalue().splitlines() == [
        "lensd-fit: sampling: draw 30, effective size 60, about 68 s left",
        "lensd-fit: sampling: draw 60, effective size 120, about 39 s left",
    ]
