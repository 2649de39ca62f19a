"""The likelihood under real samplers, pools and Dask."""

import multiprocessing
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import dask_chains
import distributed
import dynesty
import emcee
import numpy as np
import pytest
from scipy import stats

import lensd


@pytest.fixture
def pair(daemon):
    """An isothermal pair, whose posterior is known: the radius is Gaussian about 14.5 arcsec."""
    model = lensd.Model(
        [lensd.Halo(1, v_disp=lensd.Uniform(700, 900), y=lensd.Gaussian(0, 0.01))],
        z_lens=0.3,
        families=[lensd.Family(2, [[20, 0], [-9, 0]], 0.5)],
    )
    scale = 4 * 648000 / 299792.458**2 * model.efficiency(2)
    mean = np.sqrt(14.5 / scale)
    return lensd.Likelihood(model, daemon.endpoint), mean, 0.5 / np.sqrt(2) / (2 * scale * mean)


def test_priors_and_unphysical_vectors(pair, model, truth, daemon):
    likelihood = pair[0]
    assert likelihood.parameter_names == ["O1 : y", "O1 : sigma"]
    unit = np.array([[0.1, 0.25], [0.5, 1]])
    vectors = likelihood.prior_transform(unit)
    np.testing.assert_allclose(vectors, np.c_[stats.norm.ppf(unit[:, 0], 0, 0.01), [750, 900]])
    prior = stats.norm.logpdf(vectors[:, 0], 0, 0.01) - np.log(200)
    np.testing.assert_allclose(
        likelihood.log_prob(vectors), prior + likelihood.log_likelihood(vectors)
    )
    for bad in ([0, 699], [np.nan, 800], [np.inf, 800], [1e300, 800]):
        assert likelihood.log_prob(bad) == -np.inf
    assert list(likelihood.log_likelihood([[0, -5], [np.nan, 800]])) == [-np.inf, -np.inf]
    cluster = lensd.Likelihood(model, daemon.endpoint)
    assert len(pickle.dumps(cluster)) < 10000
    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(cluster.log_prob, [truth] * 20)) == {cluster.log_prob(truth)}


def test_a_silent_daemon_raises(pair, tmp_path):
    likelihood = lensd.Likelihood(pair[0].model, f"ipc://{tmp_path}/nobody", timeout=0.2)
    with pytest.raises(TimeoutError):
        likelihood.log_prob([0, 800])


def run_emcee(likelihood, steps, **options):
    random = np.random.RandomState(1)
    sampler = emcee.EnsembleSampler(16, 2, likelihood.log_prob, **options)
    start = [0, 790] + random.randn(16, 2) * [0.01, 5]
    sampler.run_mcmc(emcee.State(start, random_state=random.get_state()), steps)
    return sampler.get_chain()


def test_emcee_recovers_the_closed_form(pair):
    likelihood, mean, width = pair
    samples = run_emcee(likelihood, 1500, vectorize=True)[200:, :, 1]
    assert samples.mean() == pytest.approx(mean, abs=0.15 * width)
    assert samples.std() == pytest.approx(width, rel=0.1)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_gives_the_same_chain_from_one_private_daemon(pair, method):
    likelihood = lensd.Likelihood(pair[0].model)
    alone = run_emcee(likelihood, 10, vectorize=True)
    before = likelihood.client.status()["batches"]["rows"]
    with multiprocessing.get_context(method).Pool(2) as pool:
        np.testing.assert_array_equal(run_emcee(likelihood, 10, pool=pool), alone)
    assert likelihood.client.status()["batches"]["rows"] >= before + 160


def test_dynesty_finds_the_evidence(pair):
    likelihood, _, width = pair
    sampler = dynesty.NestedSampler(
        likelihood.log_likelihood,
        likelihood.prior_transform,
        likelihood.ndim,
        nlive=200,
        rstate=np.random.default_rng(1),
    )
    sampler.run_nested(print_progress=False)
    evidence = np.log(np.sqrt(2 * np.pi) * width / 200) - 2 * np.log(2 * np.pi * 0.25)
    assert sampler.results.logz[-1] == pytest.approx(evidence, abs=0.3)


def test_dask_chains_finish_when_one_of_two_daemons_is_killed(start_daemon, model, truth):
    daemons = [start_daemon("--threads", "1") for _ in range(2)]
    endpoints = [one.endpoint for one in daemons]
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(**local) as workers, distributed.Client(workers) as cluster:
        futures = dask_chains.submit_chains(cluster, model, truth, endpoints, 2, 100, timeout=2)
        while daemons[1].client.status()["batches"]["rows"] < 40:
            time.sleep(0.005)
        daemons[1].process.kill()
        chains = cluster.gather(futures)
    assert daemons[0].client.status()["batches"]["rows"] > 1.2 * 100 * 40
    undisturbed = dask_chains.Failover(model, endpoints[:1], 60)
    np.testing.assert_array_equal(chains[1], dask_chains.run_chain(undisturbed, truth, 100, 1))
