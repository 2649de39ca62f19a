"""Fits beside a GPU, which here is the stand-in."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lensd
from conftest import BIN, Daemon
from lensd.fit.sample.flow import fit_flow
from lensd.fit.search.modes import sketch
from test_chains import target_of


@pytest.fixture
def card(tmp_path):
    started = Daemon(tmp_path, "--device", "cuda", "--route", "gpu", program=BIN / "lensd-standin")
    yield started
    started.stop()


def small_model():
    halo = lensd.Halo(81, 0, 0, lensd.Uniform(0, 0.6), 20, 1, 200, lensd.Uniform(600, 1200))
    with lensd.Client() as client:
        found = client.images(lensd.Model([halo], z_lens=0.3), 0.7, 0.4, 2.0, [0.3, 900])
    places = np.random.default_rng(1).normal(np.c_[found["x"], found["y"]][:4], 0.1)
    return lensd.Model([halo], z_lens=0.3, families=[lensd.Family(2.0, places, 0.1)])


def test_a_whole_fit_fills_the_card_and_has_the_posterior_of_the_cpu(card, daemon):
    model = small_model()
    ours, exact = (model.fit(endpoint=one.endpoint, quiet=True) for one in (card, daemon))
    status = card.client.status()
    assert ours.converged and ours.summary["chains"] == status["chains"] == 8
    assert status["batches"]["chain_slices"] > 0 == status["device_fallbacks"]
    widths = exact.samples.std(axis=0)
    assert (abs(ours.samples.mean(axis=0) - exact.samples.mean(axis=0)) < 0.25 * widths).all()
    assert ours.samples.std(axis=0) == pytest.approx(widths, rel=0.2)


def test_the_chains_of_several_clients_share_launches(card, daemon):
    model = small_model()
    exact = target_of(model, daemon)
    points = sketch(exact, exact.space.units(np.array([0.3, 900])), 60, np.random.default_rng(0))
    flow = fit_flow(exact, [points])
    chains = np.c_[flow.inverse(points[:6]), np.full(6, 0.3), np.arange(6)]

    def run(some):
        return target_of(model, card).sample(flow.shape, some, 40, 1.5, 2)

    with ThreadPoolExecutor(3) as pool:
        drawn = np.vstack(list(pool.map(run, np.split(chains, 3))))
    expected = exact.sample(flow.shape, chains, 40, 1.5, 2)
    assert drawn[:, :5] == pytest.approx(expected[:, :5], rel=1e-6, abs=1e-6)
    assert (drawn[:2] == run(chains[:2])).all()
    batches = card.client.status()["batches"]
    assert batches["chain_requests"] > batches["chain_slices"]


def test_a_private_daemon_opens_the_card_only_for_long_work(tmp_path):
    how = "--device", "auto", "--private", tmp_path
    private, model = Daemon(tmp_path, *how, program=BIN / "lensd-standin"), small_model()
    try:
        private.client.gradient(model, [0.3, 900], size=300)
        assert private.client.status()["device"] == "cpu"
        target = target_of(model, private)
        target.descend(target.space.units(np.array([[0.3, 900]])))
        assert private.client.status()["device"] == "cuda:0"
    finally:
        private.stop()
