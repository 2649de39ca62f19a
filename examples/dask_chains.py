"""Spreads emcee chains over several daemons with dask.distributed, and outlives the loss of one.

    python dask_chains.py cluster/input.par cluster/truth.dat tcp://gpu1:7310 tcp://gpu2:7310

Chains start around the first sample of the bayes.dat. Add --scheduler to use a Dask cluster.
"""

import argparse
from collections.abc import Sequence

import distributed
import emcee
import numpy as np
from numpy.typing import NDArray

import lensd

Doubles = NDArray[np.float64]


class Failover:
    """A log posterior that moves on to the next daemon when one stops answering."""

    def __init__(self, model: lensd.Model, endpoints: Sequence[str], timeout: float) -> None:
        self.remaining = [lensd.Likelihood(model, one, timeout=timeout) for one in endpoints]

    def __call__(self, rows: Doubles) -> Doubles:
        while True:
            try:
                return np.asarray(self.remaining[0].log_prob(rows))
            except lensd.Unreachable:
                if len(self.remaining) == 1:
                    raise
                del self.remaining[0]


def run_chain(log_prob: Failover, centre: Doubles, steps: int, seed: int) -> Doubles:
    random = np.random.RandomState(seed)
    start = centre + 1e-4 * (abs(centre) + 1) * random.randn(2 * len(centre) + 4, len(centre))
    sampler = emcee.EnsembleSampler(*start.shape, log_prob, vectorize=True)
    sampler.run_mcmc(emcee.State(start, random_state=random.get_state()), steps)
    return np.asarray(sampler.get_chain())


def submit_chains(
    cluster: distributed.Client,
    model: lensd.Model,
    centre: Doubles,
    endpoints: list[str],
    chains: int,
    steps: int,
    timeout: float = 10,
) -> list["distributed.Future[Doubles]"]:
    """Chain i prefers daemon i, and has the others behind it."""
    futures = []
    for seed in range(chains):
        first = seed % len(endpoints)
        log_prob = Failover(model, endpoints[first:] + endpoints[:first], timeout)
        futures.append(cluster.submit(run_chain, log_prob, centre, steps, seed, pure=False))
    return futures


def main() -> None:
    parser = argparse.ArgumentParser(description="Spreads chains over several daemons.")
    parser.add_argument("model")
    parser.add_argument("bayes")
    parser.add_argument("endpoints", nargs="+")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler (a local cluster)")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_args()
    model = lensd.Model.read(options.model)
    centre = model.read_bayes(options.bayes)[0][0]
    with distributed.Client(options.scheduler) as cluster:  # type: ignore[no-untyped-call]
        futures = submit_chains(
            cluster, model, centre, options.endpoints, options.chains, options.steps
        )
        last = np.concatenate([future.result()[-1] for future in futures])
    for name, values in zip(model.parameter_names, last.T, strict=True):
        print(f"{name:<22}{values.mean():>12.5g}{values.std():>12.2g}")


if __name__ == "__main__":
    main()
