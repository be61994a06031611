"""One descent of `rate_search`, by the local search that suits the model and the network."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch

from cfgpu.assignment.live import Live
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.best_so_far import BestSoFar
from cfgpu.assignment.search.exchange import UNTIL_DONE, can_exchange, exchange
from cfgpu.assignment.search.neighbourhoods import Neighbourhoods
from cfgpu.assignment.search.scores import Model, SumOfPairs
from cfgpu.assignment.search.shortlisted import Cap, shortlisted_search
from cfgpu.assignment.search.swap_search import Repulsion, swap_search, swaps_and_moves
from cfgpu.assignment.starts import Labels, Pinned
from cfgpu.assignment.surrogate import Surrogate
from cfgpu.link.groups.model import is_large

# How often a descent renews a model that follows the assignment. In a large network that is dear.
_ROUNDS, _LARGE_ROUNDS = 4, 2
_SWEEPS, _SWEEPS_PER_ROUND = 12, 4


@dataclass(frozen=True, eq=False)
class Descent:
    """Improves assignments on the surrogate's model, and offers them to `best`.

    Attributes:
        model, repulsion: the first model, and its pair scores.
    """

    problem: Problem
    surrogate: Surrogate
    model: Model
    repulsion: Repulsion
    pinned: Pinned
    moves: bool
    best: BestSoFar

    @property
    def is_cheap(self) -> bool:
        """Whether several descents are worth their time."""
        return self.model.repays_effort and not (self._is_renewed or self._is_large)

    def run(self, labels: Labels, live: Live | None = None) -> None:
        """Where the model follows the assignment, renew it and improve on it in turn."""
        if not self._is_renewed:
            self.best.offer(self.step(self.model, labels, _cap(live, 1)))
            return
        model, rounds = self.model, _LARGE_ROUNDS if self._is_large else _ROUNDS
        for done in range(1, rounds + 1):
            model, value = self.surrogate.near(labels, model)
            self.best.offer(labels, value)
            labels = self.step(model, labels, _cap(live, done / rounds))
        self.best.offer(labels)

    def step(self, model: Model, labels: Labels, cap: Cap | None) -> Labels:
        pinned, moves, pilots = self.pinned, self.moves, self.problem.system.pilots
        if cap is None and not self._is_large and can_exchange(model):
            cycles = 1 if self._is_renewed else UNTIL_DONE
            return exchange(model, labels, pinned, moves=moves, cycles=cycles)
        if cap is None and self._is_large and self._do_users_weigh_alike:
            return self._swept(model, labels)
        repulsion = self.repulsion if model is self.model else model.pair_scores()
        if cap is None and self._is_large:
            search = swaps_and_moves if moves else swap_search
            return search(repulsion, labels, pilots, pinned)
        scores = SumOfPairs(repulsion) if self._is_large else model  # a large group is too dear
        return shortlisted_search(scores, repulsion, labels, pilots, pinned, moves=moves, cap=cap)

    def _swept(self, model: Model, labels: Labels) -> Labels:
        for _ in range(_SWEEPS_PER_ROUND if self._is_renewed else _SWEEPS):
            before = labels
            labels = self._neighbourhoods.sweep(model, labels, self.pinned, moves=self.moves)
            if torch.equal(labels, before):
                break
        return labels

    @property
    def _is_renewed(self) -> bool:
        return self.surrogate.follows_the_assignment

    @property
    def _is_large(self) -> bool:
        return is_large(self.problem.drops.users)

    @property
    def _do_users_weigh_alike(self) -> bool:
        """Otherwise a few weigh so much that even distant users must keep off their pilots."""
        return self.problem.objective.is_sum_rate and not self.problem.is_max_min

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods.of(self.problem.drops.gain, self.problem.system.pilots)


def _cap(live: Live | None, share: float) -> Cap | None:
    """A share of the changes that are allowed, so that later models have some left."""
    if live is None or live.max_changes is None:
        return None
    return Cap(live.start, math.ceil(share * live.max_changes))
