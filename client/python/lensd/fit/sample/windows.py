"""Samples by NUTS in windows of growing length, and learns a better map between them.

Each window is a valid chain by itself, so all are kept but the first, or all since a chain was
last moved to another mode. Everything here follows from the draws on disk, so a fit can resume.
"""

import contextlib
from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from ..._library import Doubles
from ..diagnose.convergence import Posterior, group_chains
from ..diagnose.mixture import LEAST_CHAINS, MOST_MODES, can_join
from ..diagnose.verdict import Judge, Verdict
from ..search.modes import MATTERS, sketch
from ..store.draws import (
    ACCEPTANCE,
    CHAIN,
    DIVERGING,
    FIRST_KEPT,
    GRADIENTS,
    TUNING,
    WINDOW,
    Draws,
    vectors_of,
)
from ..target import Target
from . import step_size, window
from .flow import Flow, fit_flow, thinned

_FIRST_KEPT = 1


def _length(index: int) -> int:
    return 15 if index < _FIRST_KEPT else 150 * 2 ** (index - _FIRST_KEPT)


class Sampler:
    def __init__(self, target: Target, draws: Draws, show: Callable[[int, str], None]) -> None:
        self.target, self.draws, self.show = target, draws, show
        self.space = target.space
        random = np.random.default_rng([draws.header.seed, 1])
        count = int(np.clip(8 * self.space.ndim, 60, 500))
        modes = self.space.units(np.array(draws.header.modes))
        self._sketches = [sketch(target, mode, count, random) for mode in modes]
        self._step_size = step_size.FIRST_SIZE
        self._judges: dict[int, Judge] = {}  # by the first window that is kept

    def _units(self, chain: int, first: int, end: int) -> Doubles:
        """With the tuning draws, but for the very first, which are still leaving the mode."""
        rows = self.draws.select(chain, first, end, tuning=True)[10 if first == 0 else 0 :]
        return self.space.units(vectors_of(rows))

    def _first_kept(self, before: float) -> int:
        rows = self.draws.rows
        return int(rows[rows[:, WINDOW] < before, FIRST_KEPT].max(initial=_FIRST_KEPT))

    def _learn(self, units: Doubles) -> tuple[Flow, float]:
        """A map for some chains' draws, and a rough log of their mode's mass. The sketch of that
        mode counts too, since it knows of tails that short chains have not reached."""
        near = [s for s in self._sketches if len(group_chains(self.space, [s, units])) == 1]
        flow = fit_flow(self.target, [*([np.vstack(near)] if near else []), units])
        return flow, float(self.target.log_prob(thinned(units, 100)).mean()) + flow.log_volume

    def _plan_first(self) -> tuple[list[Flow], list[Doubles], int]:
        """Chains start at draws of the sketches, so as far apart as the posterior is wide."""
        flows: dict[int, Flow] = {}
        for group in group_chains(self.space, self._sketches):
            flow = fit_flow(self.target, [np.vstack([self._sketches[mode] for mode in group])])
            flows |= dict.fromkeys(group, flow)
        starts, chains = [], self._chains(0)
        for chain in chains:
            choices = self._sketches[chain % len(flows)][chain :: len(chains)][:3]
            starts.append(choices[self.target.log_prob(choices).argmax()])
        return [flows[chain % len(flows)] for chain in chains], starts, _FIRST_KEPT

    def _chains(self, before: float) -> range:
        """There are more once further modes have been given their own."""
        rows = self.draws.rows
        last = rows[rows[:, WINDOW] < before, CHAIN].max(initial=0)
        return range(max(self.draws.header.chains, int(last) + 1))

    def _plan(self, index: int) -> tuple[list[Flow], list[Doubles], int]:
        """Each chain's map and start for a window, and the first window that is kept."""
        if index == 0:
            return self._plan_first()
        first_kept, chains = self._first_kept(index), self._chains(index)
        first = max(index - 2, 0) if first_kept == _FIRST_KEPT else max(index - 2, first_kept)
        parts = [self._units(chain, min(first, index - 1), index) for chain in chains]
        groups = group_chains(self.space, parts, aslant=True)
        pools = [np.vstack([parts[chain] for chain in group]) for group in groups]
        maps, masses = zip(*map(self._learn, pools), strict=True)
        heavy = [int(g) for g in np.argsort(masses)[::-1] if masses[g] > max(masses) - MATTERS]
        # Each chain's mode. One that is caught in a mode that holds nothing joins the heaviest.
        was = {chain: g for g, group in enumerate(groups) for chain in group}
        places = [was[chain] if was[chain] in heavy else heavy[0] for chain in chains]
        filled = [[chain for chain in chains if places[chain] == g] for g in heavy]
        if index > _FIRST_KEPT and 1 < len(heavy) <= MOST_MODES and not can_join(filled):
            places = heavy * max(LEAST_CHAINS, -(-len(chains) // len(heavy)))
        starts = []
        for chain, g in enumerate(places):
            if was.get(chain) == g:
                starts.append(parts[chain][-1])
            else:
                starts.append(pools[g][-1 - len(pools[g]) * (chain + 1) // (len(places) + 1)])
                first_kept = max(first_kept, index)
        return [maps[g] for g in places], starts, first_kept

    def _resumed(self, leg: window.Leg, index: int) -> window.Leg:
        """From the last draw that the chain has made in this window, with a seed for the next."""
        made = self.draws.select(leg.chain, index, index + 1, tuning=True)
        start = self.space.units(vectors_of(made[-1])) if len(made) else leg.start
        seeds = np.random.SeedSequence([self.draws.header.seed, leg.chain, index, len(made)])
        start = self.space.around(start, leg.flow.centre)
        return replace(leg, start=start, seed=int(seeds.generate_state(1)[0]))

    def _legs(self, index: int) -> tuple[list[window.Leg], range, int]:
        flows, starts, first_kept = self._plan(index)
        legs, steps = [], {id(flow): step_size.StepSize(self._step_size) for flow in flows}
        for chain, (flow, start) in enumerate(zip(flows, starts, strict=True)):
            left = _length(index) - len(self.draws.select(chain, index, index + 1))
            if left > 0:
                leg = window.Leg(chain, flow, start, left, 0, steps[id(flow)])
                legs.append(self._resumed(leg, index))
        return legs, range(len(flows)), first_kept

    def _judge(self, chains: range, first_kept: int, most: int) -> Verdict | None:
        rows = [self.draws.select(chain, first_kept) for chain in chains]
        count = min(map(len, rows))
        judge = self._judges.setdefault(
            first_kept, Judge(self.target, most, self.draws.header.seed)
        )
        return judge.look(np.array([part[:count] for part in rows]))

    def _run(
        self, legs: list[window.Leg], index: int, first_kept: int, tuning: bool = False
    ) -> Generator[None, None, None]:
        """Yields whenever it has stored the latest draws."""
        with contextlib.closing(window.run(self.target, legs)) as running:
            for news in running:
                parts = [
                    np.c_[
                        np.tile([leg.chain, index, first_kept], (len(vectors), 1)), facts, vectors
                    ]
                    for leg, vectors, facts in news
                ]
                if parts:
                    rows = np.vstack(parts)
                    rows[:, TUNING] = np.maximum(rows[:, TUNING], tuning)
                    self.draws.append(rows)
                stage = "tuning" if tuning or index < _FIRST_KEPT else "sampling"
                self.show(len(self.draws.rows), stage)
                yield

    def _tune(self, legs: list[window.Leg], index: int, first_kept: int) -> list[window.Leg]:
        """Returns the legs as they go on from their trials."""
        for _ in range(step_size.ROUNDS):
            before = len(self.draws.rows)
            for _ in self._run(
                [replace(leg, draws=step_size.DRAWS) for leg in legs], index, first_kept, True
            ):
                pass
            rows = self.draws.rows[before:]
            for shared in {leg.step for leg in legs}:
                chains = [leg.chain for leg in legs if leg.step is shared]
                shared.learn(rows[np.isin(rows[:, CHAIN], chains), ACCEPTANCE].mean())
            legs = [self._resumed(leg, index) for leg in legs]
        return legs

    def _run_window(self, index: int, most: int) -> Verdict | None:
        legs, chains, first_kept = self._legs(index)
        if not legs:
            return None
        legs = self._tune(legs, index, first_kept)
        self._step_size = legs[0].step.size
        with contextlib.closing(self._run(legs, index, first_kept)) as running:
            for _ in running:
                if verdict := self._judge(chains, first_kept, most):
                    return verdict
        return None

    def sample(self, most: int) -> Posterior:
        """Until the chains agree, or plainly never will, or each has `most` draws."""
        index = int(self.draws.rows[:, WINDOW].max(initial=0))
        verdict = self._judge(self._chains(np.inf), self._first_kept(np.inf), most)
        while not verdict:
            verdict = self._run_window(index, most)
            index += 1
        kept = verdict.rows
        burnt = self.draws.select(0, 0, kept[0, 0, WINDOW], tuning=True)
        return Posterior(
            sampler="nuts",
            vectors=vectors_of(kept),
            convergence=verdict.convergence,
            steps=len(burnt) + kept.shape[1],
            burn_in=len(burnt),
            acceptance=float(kept[..., ACCEPTANCE].mean()),
            diverging=kept[..., DIVERGING] > 0,
            evaluations=int(self.draws.rows[:, GRADIENTS].sum()),
            mixture=verdict.mixture,
        )
