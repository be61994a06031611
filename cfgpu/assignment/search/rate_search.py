"""Search on the rate itself."""

import torch

from cfgpu.assignment.live import MOVE_COST, Live
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.anticluster import most_repulsive
from cfgpu.assignment.search.best_so_far import BestSoFar
from cfgpu.assignment.search.descent import Descent
from cfgpu.assignment.search.exchange import can_exchange
from cfgpu.assignment.search.repulsions import first_model
from cfgpu.assignment.search.shortlisted import Cap
from cfgpu.assignment.search.swap_search import swap_search
from cfgpu.assignment.starts import NEWCOMER, Labels, Pinned, pinned_mask, shuffled, with_newcomers
from cfgpu.assignment.surrogate import Surrogate, in_model_chunks
from cfgpu.backends.memory import of_drops
from cfgpu.core.checks import flag, whole_number
from cfgpu.link.groups.model import is_large
from cfgpu.numerics.rng import Stream

_FIRST_DESCENTS_PER_USER = 3
_EFFORT_IF_CHEAP = 3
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
        live = Live.of(*present, pilots, max_changes, move_cost)
        return _search(problem[part], moves, effort, live)

    return in_model_chunks(chunk, problem)


def _search(problem: Problem, moves: bool, effort: int | None, live: Live | None) -> Labels:
    drops, pilots, dtype = problem.drops, problem.system.pilots, problem.drops.gain.dtype
    stream, surrogate = Stream(problem.seed, drops.index, "rate search"), Surrogate(problem)
    model = first_model(problem, surrogate)
    repulsion = model.pair_scores()
    if live is None:
        # Where groups are dear to score, iterated search on the pairs is a cheap way to start well.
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
        if (live.start == NEWCOMER).any():  # so that nobody moves just to make room for them
            first = descent.step(model, start, Cap(live.start, 0))
            best.offer(first)
    descent.run(first, live)
    for attempt in range(1, effort or (_EFFORT_IF_CHEAP if descent.is_cheap else 1)):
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
