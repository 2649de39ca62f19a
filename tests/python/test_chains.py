"""The daemon's chains on a real posterior: repeatable, shared, and the same as other samplers'."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import lensd
from lensd.fit.sample.flow import fit_flow
from lensd.fit.sample.tails import Tails
from lensd.fit.sample.valley import fit_valley
from lensd.fit.search.modes import sketch
from lensd.fit.space import Space
from lensd.fit.target import Shape, Target


def target_of(model, daemon, method="tensor", **connection):
    likelihood = lensd.Likelihood(model, daemon.endpoint, **connection)
    return Target(likelihood, Space(likelihood), method)


def chains_of(target, truth, count):
    points = sketch(target, target.space.units(truth), 200, np.random.default_rng(0))
    flow, ends = fit_flow(target, [points]), target.descend(points, curvature=True)
    valley = fit_valley(target.space, ends.units, ends.gradients, ends.curvatures)
    flow = replace(
        flow,
        tails=Tails.none(len(truth)),
        valley=valley,
        centre=(points - valley.at(points)[0]).mean(axis=0),
    )
    starts = flow.inverse(np.resize(points, (count, len(truth))))
    return flow, np.c_[starts, np.full(count, 0.3), np.arange(count)]


def test_draws_depend_on_their_own_chain_alone(start_daemon, model, truth):
    one, three = (target_of(model, start_daemon("--threads", n)) for n in "13")
    flow, chains = chains_of(one, truth, 1000)
    drawn = three.sample(flow.shape, chains, 2, 1.5, 2)
    assert (one.sample(flow.shape, chains[::-250], 2, 1.5, 2) == drawn[::-250]).all()
    vectors, (diverging, _, acceptance, chi2, _) = drawn[:, 1, :-5], drawn[:, 1, -5:].T
    assert (one.chi2(vectors).chi2 == chi2).all() and acceptance.mean() > 0.7 > diverging.sum()


def test_the_daemons_coordinates_are_the_clients(daemon, model, truth):
    target = target_of(model, daemon, "joint")
    flow, chains = chains_of(target, truth, 3)
    chains[:, -2] = 1e-13
    flow = replace(
        flow, tails=Tails(flow.centre, 0 * truth + 0.3, 0 * truth + 0.1, 0 * truth + 0.4)
    )
    units = flow.forward(chains[:, :-2])
    assert flow.inverse(units) == pytest.approx(chains[:, :-2], abs=1e-6)
    still = target.sample(flow.shape, chains, 1, 1e-9, 0)[:, 0, :-5]
    assert still == pytest.approx(target.space.leave(units)[0], rel=1e-8)
    ends, steps = target.descend(units[:1]), 1e-6 * np.eye(len(truth))
    slopes = (target.log_prob(units[0] + steps) - target.log_prob(units[0] - steps)) / 2e-6
    assert ends.log_probs == pytest.approx(target.log_prob(units[:1]))
    assert ends.gradients[0] == pytest.approx(slopes, rel=1e-3, abs=1e-2)


def test_long_chains_are_sliced_and_bounded(daemon, model, truth):
    target = target_of(model, daemon, name="long")
    flow, chains = chains_of(target, truth, 8)
    with ThreadPoolExecutor(1) as pool:
        long = pool.submit(target.by("joint").sample, flow.shape, chains, 10000, 2, 0)
        numbers = []
        while not numbers and not long.done():
            clients = daemon.client.status()["clients"]
            numbers = [one["client"] for one in clients if one["name"] == "long" and one["queued"]]
        assert all(np.isfinite(daemon.client.chi2(model, truth).chi2) for _ in range(20))
        assert not long.done()
        daemon.client.cancel_client(numbers[0])
        with pytest.raises(lensd.LensdError, match="cancelled"):
            long.result()
    for wrong, words in (
        ((flow.shape, np.tile(chains, (50, 1)), 100, 1e6, 0), "max-work"),
        ((flow.shape, chains, 0, 1, 0), "draws is 0"),
        ((flow.shape, chains, 1, 1, 4), "retries is 4"),
        ((flow.shape, chains * np.nan, 1, 1, 0), r"chains\[0\]\[0\]"),
        ((Shape(np.full(len(truth) * (len(truth) + 5), np.inf)), chains, 1, 1, 0), "coordinates"),
    ):
        with pytest.raises(lensd.InvalidInput, match=words):
            target.sample(*wrong)
    assert not np.isnan(target.sample(flow.shape, chains * 1e14, 2, 1, 1)).any()
