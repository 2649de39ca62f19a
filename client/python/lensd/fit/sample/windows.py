"""Samples in windows of growing length, and learns a better map between them.

The daemon moves the chains, a block of draws at a time. Each window is a valid chain by itself, so
all are kept but the first, or all since chains were last moved or diverged too often. Everything
here follows from the draws on disk, so a fit that resumes goes on as it would have.
"""

import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ..._library import Doubles
from ..diagnose.convergence import MOST_DIVERGENT, Posterior, group_chains
from ..diagnose.mixture import LEAST_CHAINS, MOST_MODES, can_join
from ..diagnose.verdict import Judge, Verdict
from ..progress import Progress
from ..search.modes import MATTERS, sketch
from ..store import draws as stored
from ..store.draws import Draws, vectors_of
from ..target import Target
from . import tuning
from .flow import Flow, fit_flow

_FIRST_KEPT = 1
_BLOCK = 25  # draws of each chain in a request, at least
_FIRST_BLOCK = 10
_RETRIES = 2
_TILT_POINTS = 24
_FEW = 30  # draws for each parameter


def _window_draws(index: int) -> int:
    return 30 if index < _FIRST_KEPT else 150 * 2 ** (index - _FIRST_KEPT)


@dataclass(frozen=True)
class _Team:
    """The chains under one map, and where each starts a window, in units."""

    flow: Flow
    chains: list[int]
    starts: Doubles
    step: float
    length: float


@dataclass(frozen=True)
class _Window:
    index: int
    first_kept: int
    caution: int
    teams: list[_Team]


class Sampler:
    def __init__(self, target: Target, draws: Draws, progress: Progress) -> None:
        self.target, self.draws, self.progress = target, draws, progress
        self.space = target.space
        self._sketched: list[Doubles] = []

    @property
    def _sketches(self) -> list[Doubles]:
        if not self._sketched:
            random = np.random.default_rng([self.draws.header.seed, 1])
            count = int(np.clip(6 * self.space.ndim, 60, 500))
            modes = self.space.units(np.array(self.draws.header.modes))
            self._sketched = [sketch(self.target, mode, count, random) for mode in modes]
        return self._sketched

    @functools.cached_property
    def _tilt(self) -> list[float]:
        return (
            self.target.tilt(self._sketches[0][:_TILT_POINTS]) if self.target.has_galaxies else []
        )

    def _before(self, index: float) -> Doubles:
        earlier: Doubles = self.draws.rows[self.draws.rows[:, stored.WINDOW] < index]
        return earlier

    def _first_kept(self, before: float) -> int:
        return int(self._before(before)[:, stored.FIRST_KEPT].max(initial=_FIRST_KEPT))

    def _chains(self, before: float) -> range:
        """There are more once further modes have been given their own."""
        last = self._before(before)[:, stored.CHAIN].max(initial=0)
        return range(max(self.draws.header.chains, int(last) + 1))

    def _diverged(self, first: int, end: int) -> bool:
        rows = self._before(end)
        rows = rows[(rows[:, stored.WINDOW] >= first) & (rows[:, stored.TUNING] == 0)]
        return bool(rows[:, stored.DIVERGING].sum() > MOST_DIVERGENT * len(rows))

    def _units(self, rows: Doubles) -> Doubles:
        return self.space.units(vectors_of(rows))

    def _plan_first(self) -> _Window:
        """Chains start at draws of the sketches, so as far apart as the posterior is wide."""
        sketches, chains, teams = self._sketches, self._chains(0), []
        for group in group_chains(self.space, sketches):
            flow = fit_flow(self.target, [np.vstack([sketches[mode] for mode in group])])
            own = [chain for chain in chains if chain % len(sketches) in group]
            pools = [sketches[chain % len(sketches)] for chain in own]
            picks = [3 * chain + np.arange(3) for chain in own]
            choices = np.array([p[i % len(p)] for p, i in zip(pools, picks, strict=True)])
            scores = self.target.log_prob(np.vstack(list(choices))).reshape(-1, 3)
            starts = choices[np.arange(len(own)), scores.argmax(axis=1)]
            step, length = tuning.first_step(self.space.ndim), tuning.first_length(flow.width)
            teams.append(_Team(flow, own, starts, step, length))
        return _Window(0, _FIRST_KEPT, 0, teams)

    def _learn(self, rows: Doubles) -> tuple[Flow, float]:
        """A map for some chains' draws, and a rough log of their mode's mass. The sketch of that
        mode counts while the draws are few, since it knows of tails that they have not reached."""
        units = self._units(rows)
        sketches = self._sketches if len(units) < _FEW * self.space.ndim else []
        near = [s for s in sketches if len(group_chains(self.space, [s, units])) == 1]
        flow = fit_flow(self.target, [*([np.vstack(near)] if near else []), units])
        log_probs = self.space.leave(units)[1] + rows[:, stored.LOG_LIKELIHOOD]
        return flow, float(
            (log_probs + flow.log_volumes(self.space.around(units, flow.centre))).mean()
        )

    def _tuning_after(self, flow: Flow, parts: list[Doubles]) -> tuple[float, float]:
        """The step and the length, from what some chains did in their last window."""
        last = parts[0][-1]
        step, length = last[[stored.STEP, stored.LENGTH]]
        if not step > 0:  # the checkpoint is older than those columns
            return tuning.first_step(self.space.ndim), tuning.first_length(flow.width)
        recent = [part[part[:, stored.WINDOW] == last[stored.WINDOW]] for part in parts]
        units = [self.space.around(self._units(part), flow.centre) for part in recent]
        return step, tuning.next_length(length, flow.width, step, units)

    def _plan(self, index: int) -> _Window:
        if index == 0:
            return self._plan_first()
        first_kept, chains = self._first_kept(index), self._chains(index)
        first = max(index - 2, first_kept)  # before that a chain may have been in another mode
        parts = [self.draws.select(c, min(first, index - 1), index, tuning=True) for c in chains]
        groups = group_chains(self.space, list(map(self._units, parts)), aslant=True)
        pools = [np.vstack([parts[chain] for chain in group]) for group in groups]
        maps, masses = zip(*map(self._learn, pools), strict=True)
        heavy = [int(g) for g in np.argsort(masses)[::-1] if masses[g] > max(masses) - MATTERS]
        # Each chain's mode. One that is caught in a mode that holds nothing joins the heaviest.
        was = {chain: g for g, group in enumerate(groups) for chain in group}
        places = [was[chain] if was[chain] in heavy else heavy[0] for chain in chains]
        filled = [[chain for chain in chains if places[chain] == g] for g in heavy]
        if 1 < len(heavy) <= MOST_MODES and not can_join(filled):
            places = heavy * max(LEAST_CHAINS, -(-len(chains) // len(heavy)))
        caution = sum(self._diverged(each, each + 1) for each in range(_FIRST_KEPT, index))
        curable = self._diverged(first_kept, index) and caution < len(tuning.ACCEPTANCES)
        if curable or places != [was[chain] for chain in chains]:
            first_kept = index
        teams = []
        for g in sorted(set(places)):
            own = [chain for chain, place in enumerate(places) if place == g]
            lasts = [
                parts[chain][-1]
                if was.get(chain) == g
                else pools[g][-1 - len(pools[g]) * (chain + 1) // (len(places) + 1)]
                for chain in own
            ]
            tuned = self._tuning_after(maps[g], [parts[chain] for chain in groups[g]])
            teams.append(_Team(maps[g], own, self._units(np.array(lasts)), *tuned))
        return _Window(index, first_kept, caution, teams)

    def _move(self, window: _Window, team: _Team, count: int, is_trial: bool) -> Doubles:
        """The next rows of one team."""
        made = [self.draws.select(c, window.index, window.index + 1, True) for c in team.chains]
        starts = [
            self._units(rows[-1]) if len(rows) else start
            for rows, start in zip(made, team.starts, strict=True)
        ]
        points = team.flow.inverse(self.space.around(np.array(starts), team.flow.centre))
        step, seen = team.step, np.vstack(made)
        seen = seen[seen[:, stored.STEP] > 0]
        if len(seen):
            step = tuning.next_step(
                seen[:, stored.STEP], seen[:, stored.ACCEPTANCE], window.caution
            )
        seeds = [
            np.random.default_rng(
                [self.draws.header.seed, chain, window.index, len(rows)]
            ).integers(2**53)
            for chain, rows in zip(team.chains, made, strict=True)
        ]
        chains = np.c_[points, np.full(len(points), step), seeds]
        retries = 1 if is_trial else _RETRIES + (window.caution > 0)
        drawn = self.target.sample(team.flow.shape, chains, count, team.length, retries, self._tilt)
        drawn[..., : self.space.ndim] = self.space.into_priors(drawn[..., : self.space.ndim])
        labels = window.index, window.first_kept, is_trial, step, team.length
        return stored.rows_of(team.chains, *labels, drawn)

    def _next_block(self, window: _Window) -> Doubles | None:
        chains = [chain for team in window.teams for chain in team.chains]
        made = min(len(self.draws.select(c, window.index, window.index + 1, True)) for c in chains)
        done = made - tuning.ROUNDS * tuning.DRAWS
        left = _window_draws(window.index) - done
        if left <= 0:
            return None
        count = _BLOCK * 2 ** max(window.index - 3, 0) if window.index else _FIRST_BLOCK
        count = tuning.DRAWS if done < 0 else min(count, left)
        return np.vstack([self._move(window, team, count, done < 0) for team in window.teams])

    def _blocks(self) -> Iterator[Doubles]:
        """Each must be stored before the next is asked for."""
        rows = self.draws.rows
        index = int(rows[:, stored.WINDOW].max(initial=0))
        last = rows[rows[:, stored.WINDOW] == index]
        # Format 2 has no steps, so a window of its own is not continued once all chains are in it.
        index += len(set(last[last[:, stored.STEP] == 0, stored.CHAIN])) == len(
            self._chains(np.inf)
        )
        while True:
            window = self._plan(index)
            while (block := self._next_block(window)) is not None:
                yield block
            index += 1

    def _kept(self) -> Doubles:
        first = self._first_kept(np.inf)
        rows = [self.draws.select(c, first) for c in self._chains(np.inf)]
        count = min(map(len, rows))
        return np.array([part[:count] for part in rows])

    def _until_verdict(self, most: int) -> Verdict:
        """The daemon makes the next block while another thread judges those so far."""
        judge, blocks = Judge(self.target, most, self.draws.header.seed), self._blocks()
        verdict = judge.look(self._kept())
        with ThreadPoolExecutor(1) as pool:
            looking = None
            while not verdict:
                block = next(blocks)
                verdict = looking.result() if looking else None
                if not verdict:
                    self.draws.append(block)
                    kept = self._kept()
                    self.progress.sampling(kept.shape[1], judge.least_size, judge.share_done)
                    may_end, looking = judge.may_end(kept.shape[1]), pool.submit(judge.look, kept)
                    verdict = looking.result() if may_end else None
        return verdict

    def sample(self, most: int) -> Posterior:
        """Until the chains agree, or plainly never will, or each has `most` draws."""
        verdict = self._until_verdict(most)
        kept = verdict.rows
        first = int(kept[0, 0, stored.WINDOW])
        burnt = self.draws.select(0, 0, first, tuning=True)
        return Posterior(
            sampler="nuts",
            vectors=vectors_of(kept),
            convergence=verdict.convergence,
            steps=len(burnt) + kept.shape[1],
            burn_in=len(burnt),
            acceptance=float(kept[..., stored.ACCEPTANCE].mean()),
            diverging=kept[..., stored.DIVERGING] > 0,
            evaluations=int(self.draws.rows[:, stored.GRADIENTS].sum()),
            mixture=verdict.mixture,
            scores=kept[..., [stored.CHI2, stored.LOG_LIKELIHOOD]],
            dropped=len(self.draws.select(0, _FIRST_KEPT, first)),
        )
