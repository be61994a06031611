"""Repulsive clustering with the learned repulsion."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from torch.nn.functional import pad

from cfgpu.assignment.live import MOVE_COST, Live
from cfgpu.assignment.method import Reads
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.anticluster import most_repulsive, within_cap
from cfgpu.assignment.search.best_so_far import BestSoFar
from cfgpu.assignment.search.repulsions import pair_loss, read_by_surrogate
from cfgpu.assignment.search.swap_search import Repulsion, local_optima
from cfgpu.assignment.simpler import as_in_paper
from cfgpu.assignment.starts import NEWCOMER, Labels, Pinned, balanced_labels, with_newcomers
from cfgpu.core.checks import flag
from cfgpu.learning.checkpoint import checkpoint_path
from cfgpu.learning.networks import UNTRAINED, network_scores, trained_for
from cfgpu.numerics.rng import Stream


def learned(
    problem: Problem,
    *,
    checkpoint: Any = None,
    network: Any = None,
    restarts: int = 32,
    balanced: bool = True,
    start: Labels | None = None,
    pinned: Pinned | None = None,
    max_changes: int | None = None,
    move_cost: float = MOVE_COST,
) -> Labels:
    """Run the swap search on the network's scores from several starts, and keep the best rate.

    The pair loss's own result competes too, so a network far from its training cannot do harm.
    `checkpoint` is a path, a module, or "untrained", the control that shows what learning adds. By
    default it is the shipped network for this power control. `network` is the user's own module,
    class or import path, whose weights a `checkpoint` file then holds. With
    `balanced=False` the search gets τ empty seats to swap with, so groups can differ in size.
    """
    pilots, seed, index = problem.system.pilots, problem.seed, problem.drops.index
    live, moves = (
        Live.of(start, pinned, pilots, max_changes, move_cost),
        not flag("balanced", balanced),
    )
    hand_made = pair_loss(problem)
    is_control = checkpoint == UNTRAINED and network is None
    scores = hand_made if is_control else network_scores(problem, network, checkpoint)
    finalists = [most_repulsive(hand_made, pilots, seed, index, live=live)]
    found: Iterable[Labels]
    if live is not None and live.max_changes is not None:
        found = [within_cap(scores, Stream(seed, index, "iterated"), live, moves=moves)]
    else:
        seated = (
            _with_empty_seats(pilots, scores, start, pinned) if moves else (scores, start, pinned)
        )
        optima = local_optima(seated[0], pilots, seed, index, restarts, *seated[1:])
        found = (labels[:, : problem.drops.users] for labels in optima)
    if live is not None:
        finalists.insert(0, _as_it_stands(live, Stream(seed, index, "balanced"), moves))

    papers, dtype = as_in_paper(problem), problem.drops.gain.dtype
    best = BestSoFar(papers.value, finalists[0], dtype, live).among(chain(finalists, found))
    if papers is problem:
        return best
    return BestSoFar(problem.value, best, dtype, live).among([best, *finalists])


def _as_it_stands(live: Live, stream: Stream, moves: bool) -> Labels:
    """The start, with no more changes than the method's own rules call for."""
    if moves or live.max_changes is not None:
        return with_newcomers(stream, live.start, live.groups)
    return balanced_labels(stream, live.start.shape[1], live.groups, live.start, live.pinned)


def reads(options: Mapping[str, Any], problem: Problem) -> Reads:
    checkpoint = options.get("checkpoint")
    if options.get("network") is not None or callable(checkpoint):
        return Reads("", "value")
    drops = problem.drops
    are_placed = drops.user_positions is not None and drops.ap_positions is not None
    needs = "both" if are_placed and checkpoint != UNTRAINED else read_by_surrogate(problem)
    return Reads(needs, "value", [str(checkpoint_path(checkpoint, trained_for(problem)))])


def _with_empty_seats(
    count: int, scores: Repulsion, start: Labels | None, pinned: Pinned | None
) -> tuple[Repulsion, Labels | None, Pinned | None]:
    """Add users who repel nobody. Swapping with one of them is a move."""
    return (
        pad(scores, (0, count, 0, count)),
        None if start is None else pad(start, (0, count), value=NEWCOMER),
        None if pinned is None else pad(pinned, (0, count)),
    )
