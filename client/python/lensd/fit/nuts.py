"""Samples by NUTS in windows of growing length, and learns a better map between them.

Each window is a valid chain by itself, so all are kept but the first. Everything here follows
from the draws on disk, which is what lets a fit resume.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from .._library import Doubles
from . import window
from .convergence import Convergence, Posterior, assess, group_chains, looks_mixed
from .draws import ACCEPTANCE, DIVERGING, FIRST_KEPT, GRADIENTS, WINDOW, Draws, vectors_of
from .flow import Flow, fit_flow, thinned
from .mode import MATTERS, sketch
from .target import Target

_FIRST_KEPT = 1
_CHECK_EVERY = 25
_ENOUGH_TO_DISAGREE = 300  # draws of each chain


def _length(index: int) -> int:
    return 10 if index < _FIRST_KEPT else 150 * 2 ** (index - _FIRST_KEPT)


class Sampler:
    def __init__(self, target: Target, draws: Draws, show: Callable[[int, str], None]) -> None:
        self.target, self.draws, self.show = target, draws, show
        self.space, self.chains = target.space, range(draws.header.chains)
        random = np.random.default_rng([draws.header.seed, 1])
        count = int(np.clip(8 * self.space.ndim, 60, 500))
        modes = self.space.units(np.array(draws.header.modes))
        self._sketches = [sketch(target, mode, count, random) for mode in modes]
        self._checked = 0

    def _units(self, chain: int, first: int, end: int) -> Doubles:
        """With the tuning draws, but for the very first, which are still leaving the mode."""
        rows = self.draws.select(chain, first, end, tuning=True)[10 if first == 0 else 0 :]
        return self.space.units(vectors_of(rows))

    def _first_kept(self, before: float) -> int:
        rows = self.draws.rows
        return int(rows[rows[:, WINDOW] < before, FIRST_KEPT].max(initial=_FIRST_KEPT))

    def _learn(self, parts: list[Doubles]) -> tuple[Flow, float]:
        """A map for some chains' draws, and a rough log of their mode's mass. The sketch of that
        mode counts too, since it knows of tails that short chains have not reached."""
        units = np.vstack(parts)
        near = [s for s in self._sketches if len(group_chains(self.space, [s, units])) == 1]
        flow = fit_flow(self.target, [*([np.vstack(near)] if near else []), units])
        return flow, float(self.target.log_prob(thinned(units, 100)).mean()) + flow.log_volume

    def _plan_first(self) -> tuple[list[Flow], list[Doubles], int]:
        """Chains start at draws of the sketches, so as far apart as the posterior is wide."""
        flows: dict[int, Flow] = {}
        for group in group_chains(self.space, self._sketches):
            flow = fit_flow(self.target, [np.vstack([self._sketches[mode] for mode in group])])
            flows |= dict.fromkeys(group, flow)
        starts = []
        for chain in self.chains:
            choices = self._sketches[chain % len(flows)][chain :: len(self.chains)][:3]
            starts.append(choices[self.target.log_prob(choices).argmax()])
        return [flows[chain % len(flows)] for chain in self.chains], starts, _FIRST_KEPT

    def _plan(self, index: int) -> tuple[list[Flow], list[Doubles], int]:
        """Each chain's map and start for a window, and the first window that is kept."""
        if index == 0:
            return self._plan_first()
        first_kept = self._first_kept(index)
        first = max(index - 2, 0) if first_kept == _FIRST_KEPT else max(index - 2, first_kept)
        parts = [self._units(chain, min(first, index - 1), index) for chain in self.chains]
        groups = group_chains(self.space, parts)
        learnt = [self._learn([parts[chain] for chain in group]) for group in groups]
        best = max(range(len(groups)), key=lambda group: learnt[group][1])
        pool = np.vstack([parts[chain] for chain in groups[best]])
        flows, starts = [learnt[best][0] for _ in self.chains], [part[-1] for part in parts]
        for group, (flow, mass) in zip(groups, learnt, strict=True):
            for chain in group:
                if mass > learnt[best][1] - MATTERS:
                    flows[chain] = flow
                else:  # caught in a mode that holds nothing
                    starts[chain] = pool[-1 - len(pool) * (chain + 1) // (len(parts) + 1)]
                    first_kept = max(first_kept, index)
        return flows, starts, first_kept

    def _legs(self, index: int) -> tuple[list[window.Leg], int]:
        flows, starts, first_kept = self._plan(index)
        legs = []
        for chain in self.chains:
            made = self.draws.select(chain, index, index + 1, tuning=True)
            start = self.space.units(vectors_of(made[-1])) if len(made) else starts[chain]
            seeds = np.random.SeedSequence([self.draws.header.seed, chain, index, len(made)])
            left = _length(index) - len(self.draws.select(chain, index, index + 1))
            start = self.space.around(start, flows[chain].centre)
            if left > 0:
                seed = int(seeds.generate_state(1)[0])
                legs.append(window.Leg(chain, flows[chain], start, left, seed))
        return legs, first_kept

    def _kept(self, most: int) -> Doubles:
        """Chains x draws x columns."""
        rows = [self.draws.select(chain, self._first_kept(np.inf)) for chain in self.chains]
        count = min(most, *map(len, rows))
        return np.array([part[:count] for part in rows])

    def _judge(self, most: int) -> tuple[Doubles, Convergence] | None:
        """Looks at fixed lengths in turn, so that where a fit stops does not depend on timing."""
        kept = self._kept(most)
        self._checked = min(self._checked, kept.shape[1])
        while (count := min(self._next_check(), most)) <= kept.shape[1]:
            self._checked = count
            vectors = self.space.gathered_vectors(vectors_of(kept[:, :count]))
            parts = list(self.space.units(vectors))
            apart = count >= _ENOUGH_TO_DISAGREE and len(group_chains(self.space, parts)) > 1
            if count == most or apart or looks_mixed(vectors):
                convergence = assess(self.space, vectors)
                if count == most or convergence.converged or (apart and convergence.each_mixed):
                    return kept[:, :count], convergence
        return None

    def _next_check(self) -> int:
        return self._checked + _CHECK_EVERY * (1 + self._checked // 500)

    def _run_window(self, index: int, most: int) -> tuple[Doubles, Convergence] | None:
        legs, first_kept = self._legs(index)
        with contextlib.closing(window.run(self.target, legs)) as running:
            for news in running:
                rows = [
                    np.c_[
                        np.tile([leg.chain, index, first_kept], (len(vectors), 1)), facts, vectors
                    ]
                    for leg, vectors, facts in news
                ]
                if rows:
                    self.draws.append(np.vstack(rows))
                self.show(len(self.draws.rows), "tuning" if index < _FIRST_KEPT else "sampling")
                if verdict := self._judge(most):
                    return verdict
        return None

    def sample(self, most: int) -> Posterior:
        """Until the chains agree, or plainly never will, or each has `most` draws."""
        index = int(self.draws.rows[:, WINDOW].max(initial=0))
        verdict = self._judge(most)
        while not verdict:
            verdict = self._run_window(index, most)
            index += 1
        kept, convergence = verdict
        burnt = self.draws.select(0, 0, kept[0, 0, WINDOW], tuning=True)
        return Posterior(
            sampler="nuts",
            vectors=vectors_of(kept),
            convergence=convergence,
            steps=len(burnt) + kept.shape[1],
            burn_in=len(burnt),
            acceptance=float(kept[..., ACCEPTANCE].mean()),
            diverging=kept[..., DIVERGING] > 0,
            evaluations=int(self.draws.rows[:, GRADIENTS].sum()),
        )
