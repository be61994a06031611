"""Search on the rate itself."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch

from cfgpu.assignment.live import MOVE_COST, Live
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.anticluster import most_repulsive
from cfgpu.assignment.search.best_so_far import BestSoFar
from cfgpu.assignment.search.exchange import UNTIL_DONE, can_exchange, exchange
from cfgpu.assignment.search.neighbourhoods import Neighbourhoods
from cfgpu.assignment.search.repulsions import first_model
from cfgpu.assignment.search.scores import Model, SumOfPairs
from cfgpu.assignment.search.shortlisted import Cap, shortlisted_search
from cfgpu.assignment.search.swap_search import (
    Repulsion,
    swap_search,
    swaps_and_moves,
)
from cfgpu.assignment.starts import NEWCOMER, Labels, Pinned, pinned_mask, shuffled, with_newcomers
from cfgpu.assignment.surrogate import Surrogate, in_model_chunks
from cfgpu.backends.memory import of_drops
from cfgpu.core.checks import flag, whole_number
from cfgpu.link.groups.model import is_large
from cfgpu.numerics.rng import Stream

# How often a descent renews a model that follows the assignment. In a large network that is dear.
_ROUNDS, _LARGE_ROUNDS = 4, 2
_SWEEPS, _SWEEPS_PER_ROUND = 12, 4
_FIRST_DESCENTS_PER_USER = 3
_PERTURBED_SHARE = 0.3


def rate_search(
    problem: Problem,
    *,
    balanced: bool = False,
    effort: int | None = None,
    start: Labels | None = None,
    pinned: Pinned | None = None,
    max_changes: int | None = None,
    move_cost: float = MOVE_COST,
) -> Labels:
    """Raise the problem's objective under its link, never ending below the start.

    The default start is `repulsive` with the pair loss. `effort` counts descents: the first is from
    the start, every third is a restart, and the others perturb the best assignment so far.
    By default it is 3 where the powers are fixed and a wider search pays, and otherwise 1.
    `balanced` keeps the groups' sizes.
    """
    effort = None if effort is None else whole_number("effort", effort)
    moves, pilots = not flag("balanced", balanced), problem.system.pilots

    def chunk(part: slice) -> Labels:
        present = of_drops(start, part), of_drops(pinned, part)
        return _search(
            problem[part], moves, effort, Live.of(*present, pilots, max_changes, move_cost)
        )

    return in_model_chunks(chunk, problem)


def _search(problem: Problem, moves: bool, effort: int | None, live: Live | None) -> Labels:
    drops, pilots, dtype = problem.drops, problem.system.pilots, problem.drops.gain.dtype
    stream, surrogate = Stream(problem.seed, drops.index, "rate search"), Surrogate(problem)
    model = first_model(problem, surrogate)
    repulsion = model.pair_scores()
    if live is None:
        is_start_cheap = not (is_large(drops.users) or can_exchange(model))  # beside the rest
        descents = _FIRST_DESCENTS_PER_USER * drops.users if is_start_cheap else 1
        start = most_repulsive(repulsion, pilots, problem.seed, drops.index, effort=descents)
    else:
        start = with_newcomers(stream, live.start, pilots)
    pinned = pinned_mask(None if live is None else live.pinned, start)
    best = BestSoFar(surrogate.value, start, dtype, live)
    descent = _Descent(problem, surrogate, model, repulsion, pinned, moves, best)

    first = start
    if live is not None:
        best.offer(start)
        if (live.start == NEWCOMER).any():  # so that nobody moves just to make room for them
            first = descent.step(model, repulsion, start, Cap(live.start, 0))
            best.offer(first)
    descent.run(first, live)
    for attempt in range(1, effort or descent.usual_effort):
        source = stream.child(attempt)
        if attempt % 3 == 2:
            labels = swap_search(repulsion, shuffled(source, start, ~pinned), pilots, pinned)
        else:
            draw = source.child("who").uniform(drops.users, dtype=torch.float32)
            labels = shuffled(source, best.labels, (draw < _PERTURBED_SHARE) & ~pinned)
        descent.run(labels)
    if live is None or surrogate.is_the_problem or problem.gain_error_db:
        return best.labels
    return BestSoFar(problem.value, start, dtype, live).among([start, best.labels])


@dataclass(frozen=True, eq=False)
class _Descent:
    """Improves assignments on the surrogate's model, and offers them to `best`."""

    problem: Problem
    surrogate: Surrogate
    model: Model
    repulsion: Repulsion
    pinned: Pinned
    moves: bool
    best: BestSoFar

    @property
    def usual_effort(self) -> int:
        is_fixed = not self.surrogate.follows_the_assignment
        return (
            3
            if is_fixed and self.model.repays_effort and not is_large(self.problem.drops.users)
            else 1
        )

    def run(self, labels: Labels, live: Live | None = None) -> None:
        """Where the model follows the assignment, renew it and improve on it in turn."""
        model, is_renewed = self.model, self.surrogate.follows_the_assignment
        rounds = 1 if not is_renewed else _LARGE_ROUNDS if is_large(labels.shape[1]) else _ROUNDS
        for done in range(1, rounds + 1):
            cap = None
            if live is not None and live.max_changes is not None:  # some for each model
                cap = Cap(live.start, math.ceil(live.max_changes * done / rounds))
            if is_renewed:
                model, value = self.surrogate.near(labels, model)
                self.best.offer(labels, value)
            labels = self.step(model, None if is_renewed else self.repulsion, labels, cap)
        self.best.offer(labels)

    def step(
        self, model: Model, repulsion: Repulsion | None, labels: Labels, cap: Cap | None
    ) -> Labels:
        """The search that suits the model. Give its pair scores too, if they are at hand."""
        pinned, moves, pilots = self.pinned, self.moves, self.problem.system.pilots
        is_brief, large = self.surrogate.follows_the_assignment, is_large(labels.shape[1])
        if cap is None and not large and can_exchange(model):
            return exchange(
                model, labels, pinned, moves=moves, cycles=1 if is_brief else UNTIL_DONE
            )
        if cap is None and large and self._is_worth_even:
            for _ in range(_SWEEPS_PER_ROUND if is_brief else _SWEEPS):
                labels, before = (
                    self._neighbourhoods.sweep(model, labels, pinned, moves=moves),
                    labels,
                )
                if torch.equal(labels, before):
                    break
            return labels
        repulsion = model.pair_scores() if repulsion is None else repulsion
        if cap is None and large:
            return (swaps_and_moves if moves else swap_search)(repulsion, labels, pilots, pinned)
        scores = SumOfPairs(repulsion) if large else model  # a large group is too dear to score
        return shortlisted_search(scores, repulsion, labels, pilots, pinned, moves=moves, cap=cap)

    @property
    def _is_worth_even(self) -> bool:
        """Otherwise a few users weigh so much that even distant ones must keep off their pilots."""
        return self.problem.objective.is_sum_rate and not self.problem.is_max_min

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods.of(self.problem.drops.gain, self.problem.system.pilots)
