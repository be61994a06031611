"""Local search on the objective itself, under any link. This method is cfgpu's own.

1. Model the objective as a sum over pilot groups (`surrogate/`).
2. Start from repulsive clustering on that model's pair loss, or from the caller's assignment.
3. Descend: swap and move users while the model improves. A model that depends on the assignment
   is rebuilt a few times on the way.
4. Repeat step 3 from perturbed or random starts, and keep the assignment with the best value.
5. Under ageing, where the models hold none but the values do, put the pilots in order.

Step 3 uses `exchange.py` if groups are cheap to score, `neighbourhoods.py` or the swap search in
large networks, and otherwise `shortlisted.py`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch

from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.anticluster import most_repulsive
from cfgpu.assignment.search.best_so_far import BestSoFar
from cfgpu.assignment.search.exchange import UNTIL_DONE, can_exchange, exchange_cycles
from cfgpu.assignment.search.neighbourhoods import Neighbourhoods
from cfgpu.assignment.search.repulsions import first_model
from cfgpu.assignment.search.shortlisted import Cap, shortlisted_search
from cfgpu.assignment.search.swap_search import Repulsion, swap_search, swaps_and_moves
from cfgpu.assignment.starts import (
    MOVE_COST,
    NEWCOMER,
    Labels,
    Live,
    Pinned,
    pinned_mask,
    shuffled,
    with_newcomers,
)
from cfgpu.assignment.surrogate.group_model import Model, SumOfPairs, is_large
from cfgpu.assignment.surrogate.surrogate import Surrogate, in_model_chunks
from cfgpu.backends.memory import of_drops
from cfgpu.core.checks import flag, whole_number
from cfgpu.link.ageing import doppler_of
from cfgpu.numerics.groups import one_hot
from cfgpu.numerics.rng import Stream

_FIRST_DESCENTS_PER_USER = 3
_EFFORT_IF_CHEAP = 3
_PERTURBED_SHARE = 0.3

# How often a descent rebuilds a model that depends on the assignment. Large networks do it less.
_ROUNDS, _LARGE_ROUNDS = 4, 2
_SWEEPS, _SWEEPS_PER_ROUND = 12, 4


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
    """Maximise the problem's objective under its link. The result is never worse than the start.

    `effort` is the number of descents. The first is from the start, every third is a restart, and
    the others perturb the best assignment so far. By default it is 3 where the powers are fixed and
    a wider search pays, and otherwise 1. `balanced` keeps the groups' sizes.
    """
    effort = None if effort is None else whole_number("effort", effort)
    moves, pilots = not flag("balanced", balanced), problem.system.pilots

    def chunk(part: slice) -> Labels:
        present = of_drops(start, part), of_drops(pinned, part)
        live = Live.of(*present, pilots, max_changes, move_cost)
        return _search(problem[part], moves, effort, live)

    return in_model_chunks(chunk, problem)


def _search(problem: Problem, moves: bool, effort: int | None, live: Live | None) -> Labels:
    drops, pilots, dtype = problem.drops, problem.system.pilots, problem.drops.gain.dtype
    stream, surrogate = Stream(problem.seed, drops.index, "rate search"), Surrogate(problem)
    model = first_model(problem, surrogate)
    repulsion = model.pair_scores()
    if live is None:
        # If groups are expensive to score, iterated search on the pairs gives a good, cheap start.
        is_iterated = not (is_large(drops.users) or can_exchange(model))
        descents = _FIRST_DESCENTS_PER_USER * drops.users if is_iterated else 1
        start = most_repulsive(repulsion, pilots, problem.seed, drops.index, effort=descents)
    else:
        start = with_newcomers(stream, live.start, pilots)
    pinned = pinned_mask(None if live is None else live.pinned, start)
    best = BestSoFar(surrogate.value, start, dtype, live)
    descent = Descent(problem, surrogate, model, repulsion, pinned, moves, best)

    first = start
    if live is not None:
        best.offer(start)
        if (live.start == NEWCOMER).any():  # place them first, so that nobody moves just for them
            first = descent.step(model, start, Cap(live.start, 0))
            best.offer(first)
    descent.run(first, live)

    is_expensive = surrogate.follows_the_assignment or is_large(drops.users)
    default_effort = _EFFORT_IF_CHEAP if model.wide_search_pays and not is_expensive else 1
    for attempt in range(1, effort or default_effort):
        source = stream.child(attempt)
        if attempt % 3 == 2:
            labels = swap_search(repulsion, shuffled(source, start, ~pinned), pilots, pinned)
        else:
            draw = source.child("who").uniform(drops.users, dtype=torch.float32)
            labels = shuffled(source, best.labels, (draw < _PERTURBED_SHARE) & ~pinned)
        descent.run(labels)
    if problem.link.is_aged and live is None:
        best.offer(_fastest_last(problem, best.labels))
    if live is None or surrogate.is_the_problem or problem.gain_error_db:
        return best.labels
    # The surrogate is approximate, so check on the link itself that the start was improved.
    return BestSoFar(problem.value, start, dtype, live).among([start, best.labels])


def _fastest_last(problem: Problem, labels: Labels) -> Labels:
    """Renumber the pilots, so that the groups whose channels age fastest get the freshest."""
    doppler = doppler_of(problem.channel(labels))
    loss = (doppler.square()[..., None] * one_hot(labels, problem.system.pilots)).sum(1)
    return loss.argsort(dim=1, stable=True).argsort(dim=1).gather(1, labels)


@dataclass(frozen=True, eq=False)
class Descent:
    """Improves assignments on the surrogate's model, and offers them to `best`.

    Attributes:
        model: the first model.
        repulsion: its pair scores.
        moves: whether the groups may change their sizes.
    """

    problem: Problem
    surrogate: Surrogate
    model: Model
    repulsion: Repulsion
    pinned: Pinned
    moves: bool
    best: BestSoFar

    def run(self, labels: Labels, live: Live | None = None) -> None:
        """Descend from `labels`, rebuilding the model on the way if it depends on them."""
        if not self.surrogate.follows_the_assignment:
            self.best.offer(self.step(self.model, labels, _cap(live, 1)))
            return
        model, rounds = self.model, _LARGE_ROUNDS if is_large(labels.shape[1]) else _ROUNDS
        for done in range(1, rounds + 1):
            model, value = self.surrogate.near(labels, model)
            self.best.offer(labels, value)
            labels = self.step(model, labels, _cap(live, done / rounds))
        self.best.offer(labels)

    def step(self, model: Model, labels: Labels, cap: Cap | None) -> Labels:
        """Improve `labels` on one model, by the local search that suits it and the network."""
        pinned, moves, pilots = self.pinned, self.moves, self.problem.system.pilots
        large, is_rebuilt = is_large(labels.shape[1]), self.surrogate.follows_the_assignment
        if pilots == 1:
            return labels
        if cap is None and not large and can_exchange(model):
            return exchange_cycles(model, labels, pinned, moves, 1 if is_rebuilt else UNTIL_DONE)
        # Under other objectives a few users matter so much that distant ones must avoid them too.
        is_local = self.problem.objective.is_sum_rate and not self.problem.is_max_min
        if cap is None and large and is_local:
            return self._sweep(model, labels, _SWEEPS_PER_ROUND if is_rebuilt else _SWEEPS)
        repulsion = self.repulsion if model is self.model else model.pair_scores()
        if cap is None and large:
            search = swaps_and_moves if moves else swap_search
            return search(repulsion, labels, pilots, pinned)
        scores = SumOfPairs(repulsion) if large else model  # large groups are too slow to score
        return shortlisted_search(scores, repulsion, labels, pilots, pinned, moves=moves, cap=cap)

    def _sweep(self, model: Model, labels: Labels, sweeps: int) -> Labels:
        for _ in range(sweeps):
            before = labels
            labels = self._neighbourhoods.sweep(model, labels, self.pinned, moves=self.moves)
            if torch.equal(labels, before):
                break
        return labels

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods.of(self.problem.drops.gain, self.problem.system.pilots)


def _cap(live: Live | None, share: float) -> Cap | None:
    """Allow only a share of the changes, so that later rounds have some left."""
    if live is None or live.max_changes is None:
        return None
    return Cap(live.start, math.ceil(share * live.max_changes))
