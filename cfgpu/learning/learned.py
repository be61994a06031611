"""The method `learned`: repulsive clustering on the scores of a network, shipped or the user's.

The search comes first, then the choice of the network, and then how its scores are obtained.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.nn.functional import pad

from cfgpu.assignment.method import Method, Reads
from cfgpu.assignment.problem import Population, Problem
from cfgpu.assignment.search.anticluster import most_repulsive, within_cap
from cfgpu.assignment.search.best_so_far import BestSoFar, best_member
from cfgpu.assignment.search.repulsions import pair_loss_by, read_by_surrogate
from cfgpu.assignment.search.swap_search import Repulsion, local_optima, repulsions_of
from cfgpu.assignment.starts import (
    MOVE_COST,
    NEWCOMER,
    Labels,
    Live,
    Pinned,
    balanced_labels,
    with_newcomers,
)
from cfgpu.assignment.surrogate.surrogate import Surrogate, in_model_chunks
from cfgpu.backends.memory import of_drops
from cfgpu.core import tensors
from cfgpu.core.checkpoint import load_any, load_cached, with_weights
from cfgpu.core.checks import flag, whole_number
from cfgpu.core.registry import Registry
from cfgpu.core.user_code import accepted_keywords, check_signature, name_of, seeded
from cfgpu.learning.network import (
    RepulsionNetwork,
    checkpoint_path,
    knows_of,
    mark_knows,
    restricted_to,
    valid_knows,
)
from cfgpu.link.receivers.registry import MAXIMUM_RATIO
from cfgpu.network.drops import matrices_from
from cfgpu.numerics.groups import enough_groups
from cfgpu.numerics.rng import Stream

UNTRAINED = "untrained"
_SHIPPED = "shipped"
Network = Callable[..., Any]
# What `network=` may name: the shipped network, which is None here, or a user's.
NETWORKS: Registry[Network | None] = Registry("network", {_SHIPPED: None}, adopt=lambda it: it)

# If rates are expensive, they are computed only for this many of the most repulsive results.
_FINALISTS = 12
# If no rate is computed, each start is replaced by this many kicks of the iterated search.
_KICKS_PER_START = 4


class Shipped(NamedTuple):
    """Weights that come with cfgpu: their file's name, their view, and what they are for."""

    name: str
    view: str
    purpose: str


class Chosen(NamedTuple):
    """A network, what it may know, any file that it came from, and a note for the user."""

    network: Network
    knows: str | None
    path: Path | None = None
    note: str = ""


def learned(
    problem: Problem,
    *,
    checkpoint: Any = None,
    network: Any = None,
    knows: str | None = None,
    restarts: int = 32,
    balanced: bool = True,
    start: Labels | None = None,
    pinned: Pinned | None = None,
    max_changes: int | None = None,
    move_cost: float = MOVE_COST,
) -> Labels:
    """Run the swap search on a network's scores from several starts, and keep the best rate.

    The pair loss's own result competes too, so a network used far from its training does no harm.
    No rate is computed if the gains are hidden, or if the "mmse" view serves the case that it was
    trained for: there the scores alone decide.

    `checkpoint` is a path, a module, or "untrained", the control that shows what learning adds. By
    default it is the shipped network that fits. `network` is the user's own module, class or import
    path, whose weights a `checkpoint` file then holds. `knows` hides all but the "positions" or the
    "gains". With `balanced=False` the search gets τ empty seats, so groups can differ in size.
    """
    restarts, moves = whole_number("restarts", restarts), not flag("balanced", balanced)
    chosen = choose(problem, network, checkpoint, knows)
    visible, gain = restricted_to(problem, chosen.knows), problem.drops.gain
    module = chosen.network
    if type(module) is RepulsionNetwork:
        module = copy.deepcopy(module).to(gain.device, gain.dtype)
    scores = scores_of(module, visible)

    def live(part: slice) -> Live | None:
        start_and_pins = of_drops(start, part), of_drops(pinned, part)
        return Live.of(*start_and_pins, problem.system.pilots, max_changes, move_cost)

    if _scores_decide(chosen, problem):
        results = _search(visible, scores, restarts, moves, live(slice(None)), iterated=True)
        return results[:, 0].contiguous()
    return in_model_chunks(
        lambda part: _best_rate(visible[part], scores[part], restarts, moves, live(part)), visible
    )


def _scores_decide(chosen: Chosen, problem: Problem) -> bool:
    is_for_mmse = type(chosen.network) is RepulsionNetwork and chosen.network.view == "mmse"
    has_built_in_powers = problem.link.power.fixed is not None and not problem.link.has_user_rules
    is_as_trained = has_built_in_powers and problem.objective.is_sum_rate
    is_mmse_case = is_for_mmse and is_as_trained and problem.link.keys.receiver not in MAXIMUM_RATIO
    return chosen.knows == "positions" or is_mmse_case


def _best_rate(
    problem: Problem, scores: Repulsion, restarts: int, moves: bool, live: Live | None
) -> Labels:
    """Return the best by the objective, among the search's results and the pair loss's."""
    pilots, seed, index = problem.system.pilots, problem.seed, problem.drops.index
    surrogate, dtype = Surrogate(problem), problem.drops.gain.dtype
    baselines = [most_repulsive(pair_loss_by(problem, surrogate), pilots, seed, index, live=live)]
    if live is not None:
        baselines.insert(0, _completed_start(live, Stream(seed, index, "balanced"), moves))
    results = _search(problem, scores, restarts, moves, live, iterated=False)
    if not surrogate.is_cheap:
        order = repulsions_of(scores, results).argsort(dim=1, descending=True, stable=True)
        results = results.take_along_dim(order[:, :_FINALISTS, None], 1)
    candidates = torch.cat([torch.stack(baselines, 1), results], 1)
    best = best_member(surrogate.values, candidates, dtype, live)
    if surrogate.is_the_problem or problem.gain_error_db:
        return best
    return BestSoFar(problem.value, best, dtype, live).among([*baselines, best])


def _search(
    problem: Problem,
    scores: Repulsion,
    restarts: int,
    moves: bool,
    live: Live | None,
    *,
    iterated: bool,
) -> Population:
    """Search on the scores. Return a result for each start, or only one if `iterated`."""
    pilots, seed, index = problem.system.pilots, problem.seed, problem.drops.index
    if live is not None and live.max_changes is not None:
        return within_cap(scores, Stream(seed, index, "iterated"), live, moves=moves)[:, None]
    pilots = pilots if live is not None else enough_groups(problem.drops.users, pilots)
    if moves:  # add τ empty seats, which repel nobody: a swap with one of them is a move
        scores = pad(scores, (0, pilots, 0, pilots))
        if live is not None:
            start = pad(live.start, (0, pilots), value=NEWCOMER)
            live = replace(live, start=start, pinned=pad(live.pinned, (0, pilots)))
    if iterated:
        kicks = _KICKS_PER_START * restarts
        results = most_repulsive(scores, pilots, seed, index, 1, kicks, live)[:, None]
    else:
        start_and_pins = (None, None) if live is None else (live.start, live.pinned)
        results = local_optima(scores, pilots, seed, index, restarts, *start_and_pins)
    return results[..., : problem.drops.users]


def _completed_start(live: Live, stream: Stream, moves: bool) -> Labels:
    """Return the start, changed only as far as newcomers and balanced groups require."""
    if moves or live.max_changes is not None:
        return with_newcomers(stream, live.start, live.groups)
    return balanced_labels(stream, live.start.shape[1], live.groups, live.start, live.pinned)


def choose(problem: Problem, network: Any, checkpoint: Any, knows: Any) -> Chosen:
    """Resolve the options of `learned`. By default a network knows what it knew in training."""
    knows = valid_knows(knows)
    if network is None and callable(checkpoint):
        network, checkpoint = checkpoint, None
    custom, path, note = NETWORKS.resolve(_SHIPPED if network is None else network), None, ""
    if isinstance(checkpoint, str) and checkpoint == UNTRAINED:
        with seeded(0):
            module = untrained_for(problem, knows) if custom is None else custom
    elif custom is not None and checkpoint is None:
        module = custom
    else:
        shipped = _shipped_for(problem, knows)
        path = checkpoint_path(checkpoint, shipped.name)
        module = _load_weights(custom, path)
        note = "" if checkpoint else f"learned uses the shipped weights for {shipped.purpose}."
    return Chosen(module, knows or knows_of(module), path, note)


def _shipped_for(problem: Problem, knows: str | None) -> Shipped:
    if knows == "positions":
        return Shipped("positions", "rough", "positions alone")
    if problem.gain_error_db:
        return Shipped("noisy_gains", "rough", "noisy gains")
    if problem.link.keys.receiver != "mr":
        return Shipped("mmse", "mmse", "MMSE receivers")
    if problem.is_max_min:
        return Shipped("max_min", "exact", "maximum ratio with max-min power")
    return Shipped("full", "exact", "maximum ratio with full power")


def untrained_for(problem: Problem, knows: str | None, **sizes: int) -> RepulsionNetwork:
    power = "max_min" if problem.is_max_min else "full"
    return RepulsionNetwork(power=power, view=_shipped_for(problem, knows).view, **sizes)


def _load_weights(custom: Network | None, path: Path) -> Network:
    """Return the checkpoint's network, or a copy of the user's module with its weights."""
    if custom is None:
        return load_cached(RepulsionNetwork.load, path)
    return mark_knows(with_weights(custom, path), load_cached(load_any, path).training.get("knows"))


def scores_of(network: Network, problem: Problem) -> Repulsion:
    """Return any network's scores, made symmetric with a zero diagonal. Gradients pass."""
    drops = problem.drops
    if type(network) is RepulsionNetwork:
        return network.scores_for(problem)
    keywords = accepted_keywords(network, gain_error_db=problem.gain_error_db)
    check_signature(network, 2, "(drops, system)", **keywords)
    result = matrices_from(network, drops, problem.system, **keywords)
    what, shape = f"the result of {name_of(network)}", (len(drops), drops.users, drops.users)
    scores = tensors.batched(what, result, shape, "drops, users, users", drops.gain)
    scores = scores if scores.dtype == torch.float32 else scores.double()
    scores = scores.masked_fill(torch.eye(drops.users, device=scores.device).bool(), 0)
    fix = "a network's scores must be finite, apart from the diagonal"
    tensors.refuse_unless(scores.isfinite(), what, scores.detach(), fix)
    return scores / 2 + scores.mT / 2


def _reads(options: Mapping[str, Any], problem: Problem) -> Reads:
    """Say what the result of `learned` depends on, with these options."""
    network, checkpoint = options.get("network"), options.get("checkpoint")
    chosen = choose(problem, network, checkpoint, options.get("knows"))
    if network is not None or callable(checkpoint):
        return Reads("", "value")
    drops, sources = problem.drops, [str(chosen.path or UNTRAINED)]
    needs = "gains" if drops.user_positions is None or drops.ap_positions is None else "both"
    if chosen.path is None and not problem.gain_error_db:  # untrained, it reads no distances
        needs = read_by_surrogate(problem)
    needs = chosen.knows if chosen.knows in ("positions", "gains") else needs
    return Reads(needs, "value", sources, chosen.note)


METHOD = Method(learned, _reads, version=2)
