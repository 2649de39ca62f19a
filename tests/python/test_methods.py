"""The methods of chi-squared and their gradients, as users reach them."""

import numpy as np
import pytest
from astropy.io import fits

import lensd
from conftest import CASES, CLUSTER, INPUT


def test_the_nearest_image_may_have_the_other_parity(lensctl):
    path = CASES / "parity-far-image/input.par"
    image = lensctl("chi2", path, "--json")
    grid = lensctl("chi2", path, "--method", "grid", "--size", 3000, "--json")
    assert image["chi2"] == pytest.approx(grid["chi2"], rel=0.01) and image["chi2"] < 20
    assert np.hypot(image["images"][1]["dx"], image["images"][1]["dy"]) < 0.8


@pytest.mark.parametrize("name", ["a.par", "b.par"])
def test_a_dip_beside_a_galaxy_loses_no_image(lensctl, name):
    fit = lensctl("chi2", CASES / "lost-beside-galaxy" / name, "--json")
    assert fit["lost"] == 0 and fit["chi2"] == pytest.approx(10.68, abs=0.02)
    first = fit["images"][0]
    assert (first["predicted_x"], first["predicted_y"]) == pytest.approx(
        (13.709, -22.053), abs=2e-3
    )


def test_the_tensor_charges_one_for_an_image_moved_by_sigma(lensctl):
    path = CASES / "source-plane-weights/model.par"
    assert 0.99 < lensctl("chi2", path, "--method", "tensor", "--json")["chi2"] <= 1
    sharp = lensctl("chi2", path, "--method", "tensor", "--softening", 1e-6, "--json")
    assert sharp["chi2"] == pytest.approx(0.997, abs=1e-3)


@pytest.mark.parametrize(
    ("case", "source", "expected"),
    [
        ("near-critical-sheet", (1, 0), [590.743, -395.467]),
        ("sis-cut-duplicate", (10.343085389, 7.757314042), [20.686179, -8e-6]),
        ("cusp-tip", (-3.17736424938, 0), None),
    ],
)
def test_the_finder_on_hard_sources(lensctl, case, source, expected):
    found = lensctl("images", CASES / case / "model.par", "--source", *source, 2, "--json")[
        "images"
    ]
    if expected:
        assert [image["x"] for image in found] == pytest.approx(expected, abs=1e-3)
    else:
        heights = sorted(image["y"] for image in found)
        assert heights == pytest.approx([-0.0016, 0, 0, 0.0016], abs=1e-4)


def test_a_pixel_on_a_singular_centre_is_zero_and_draws_no_line(lensctl, tmp_path):
    counts = []
    for size in (200, 201):
        outputs = "-o", tmp_path / "k.fits", "--regions", tmp_path / "k.reg"
        options = "--kind", "kappa", "--z-source", 2, "--size", size, "--field", -1, 1, -1, 1
        lensctl("map", CASES / "centre-pixel/model.par", *options, *outputs)
        counts.append((tmp_path / "k.reg").read_text().count("critical"))
    kappa = fits.getdata(tmp_path / "k.fits")
    assert kappa[100, 100] == 0 and kappa.min() == 0 and counts == [0, 0]


@pytest.mark.parametrize("method", ["image", "smooth", "tensor", "source", "joint"])
def test_gradients_reach_python_and_lensctl(daemon, lensctl, model, truth, method):
    likelihood = lensd.Likelihood(model, daemon.endpoint, method=method)
    steps = np.diag(1e-6 * likelihood.prior_scale)
    value, slopes = likelihood.log_prob_and_gradient(truth)
    differences = (likelihood.log_prob(truth + steps) - likelihood.log_prob(truth - steps)) / 2
    assert value == likelihood.log_prob(truth)
    np.testing.assert_allclose(slopes @ steps, differences, 1e-4, 1e-5 * abs(differences).max())

    fit = likelihood.chi2(truth, gradient=True, jacobian=True)
    assert (fit.residuals**2).sum() == pytest.approx(fit.chi2)
    np.testing.assert_allclose(2 * fit.residuals @ fit.jacobian, fit.gradient, 1e-9)
    asked = "--method", method, "--gradient", "--json"
    replayed = lensctl("replay", INPUT, CLUSTER / "truth.dat", *asked)
    assert replayed["parameters"] == model.parameter_names
    np.testing.assert_array_equal(
        replayed["gradient"], [likelihood.chi2(truth, gradient=True).gradient]
    )
    stated = likelihood.chi2(model.stated, gradient=True).gradient
    np.testing.assert_array_equal(lensctl("chi2", INPUT, *asked)["gradient"], stated)


def test_a_batch_has_each_rows_own_gradient_and_zeros_for_the_unphysical(daemon, model, truth):
    likelihood = lensd.Likelihood(model, daemon.endpoint, method="smooth")
    rows = np.array([truth, truth * np.nan, truth * 1.001, -truth])
    values, slopes = likelihood.log_prob_and_gradient(rows)
    assert list(values[[1, 3]]) == [-np.inf] * 2 and not slopes[[1, 3]].any()
    np.testing.assert_array_equal(slopes[2], likelihood.log_prob_and_gradient(rows[2])[1])
    direct = likelihood.chi2(rows, gradient=True, jacobian=True)
    assert not direct.gradient[1].any() and not direct.jacobian[3].any()


def test_options_that_cannot_apply_are_refused(daemon, model):
    for options, words in (
        ({"method": "grid", "gradient": True}, "no gradient"),
        ({"method": "image", "softening": 0.1}, "applies to joint, smooth"),
        ({"method": "smooth", "softening": 11}, "from 1e-6 to 10"),
        ({"method": "smooth", "softening": 0}, "above 0"),
    ):
        with pytest.raises(lensd.InvalidInput, match=words):
            daemon.client.chi2(model, **options)


def test_tables_count_against_the_store_and_give_way_to_its_limit(start_daemon, model, truth):
    roomy, tight = start_daemon(), start_daemon("--max-model-memory", "1")
    values = [one.client.chi2(model, truth).chi2 for one in (roomy, tight)]
    used = [one.client.status()["model_store"]["bytes"] for one in (roomy, tight)]
    assert used[0] > 2**20 > 2 * used[1] and values[0] == pytest.approx(values[1], abs=1e-3)


def test_nuts_samples_the_example_through_the_daemon(daemon, monkeypatch, truth):
    import nuts

    monkeypatch.setenv("LENSD_ENDPOINT", daemon.endpoint)
    samples = nuts.sample(draws=100, tune=120).reshape(200, -1)
    assert (abs(samples.mean(axis=0) - truth) < 5 * samples.std(axis=0)).all()
    assert len(np.unique(samples[:, 0])) > 150 and daemon.client.status()["batches"]["rows"] > 1000
