"""Search on the rate itself."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.assignment.exchange import exchange
from cfgpu.assignment.group_model import GroupModel, model_for
from cfgpu.assignment.repulsions import pair_loss_of
from cfgpu.assignment.starts import Labels, Pinned, pinned_mask, shuffled, with_newcomers
from cfgpu.assignment.swap_search import best_of_starts, swap_search
from cfgpu.base.checks import flag, whole_number
from cfgpu.base.rng import Stream
from cfgpu.base.system import System
from cfgpu.link.estimation import Channel
from cfgpu.link.max_min import TOLERANCE, max_min, perron_weights
from cfgpu.link.receivers import mr
from cfgpu.network.drops import Drops

_MAX_MIN_ROUNDS = 3
_PERTURBED_SHARE = 0.3
_MEMORY = 0.5


def rate_search(
    drops: Drops,
    system: System,
    *,
    seed: int,
    power: str,
    balanced: bool = False,
    effort: int = 3,
    start: Labels | None = None,
    pinned: Pinned | None = None,
    pilot_power: Float[Tensor, "drops users"] | None = None,
) -> Labels:
    """Raise the sum rate, or the common rate under max-min power, never ending below the start.

    The default start is `repulsive` with the pair loss. `effort` counts descents: the first is from
    the start, every third is a restart, and the others perturb the best assignment so far.
    `balanced` allows swaps alone, so the groups keep their sizes.
    """
    effort, moves = whole_number("effort", effort), not flag("balanced", balanced)
    stream = Stream(seed, drops.index, "rate search")
    model = model_for(drops, system, power, pilot_power=pilot_power)
    repulsion = pair_loss_of(model)
    if start is None:
        start = best_of_starts(repulsion, system.pilots, seed, drops.index)
    else:
        start = with_newcomers(stream, start, system.pilots)
    pinned = pinned_mask(pinned, start)

    best = _Best(start)
    descend = _descend_max_min if power == "max_min" else _descend
    for attempt in range(effort):
        labels, source = start, stream.child(attempt)
        if attempt % 3 == 2:
            labels = swap_search(repulsion, shuffled(source, start, ~pinned), system.pilots, pinned)
        elif attempt:
            chosen = source.child("who").uniform(drops.users, dtype=torch.float32) < _PERTURBED_SHARE
            labels = shuffled(source, best.labels, chosen & ~pinned)
        descend(model, labels, pinned, moves, pilot_power, best)
    return best.labels


class _Best:
    """Each drop's best assignment so far."""

    def __init__(self, labels: Labels) -> None:
        self.labels = labels
        self.value = torch.full_like(labels[:, 0], -1, dtype=torch.float64)

    def offer(self, labels: Labels, sinr: Tensor) -> None:
        value = sinr.double().log1p().sum(1)
        # By more than rounding, so that the same groups under other labels never count as better.
        better = value > self.value * (1 + 2 * TOLERANCE[sinr.dtype])
        self.labels = torch.where(better[:, None], labels, self.labels)
        self.value = torch.where(better, value, self.value)


def _descend(
    model: GroupModel,
    labels: Labels,
    pinned: Pinned,
    moves: bool,
    pilot_power: Tensor | None,
    best: _Best,
) -> None:
    labels = exchange(model, labels, pinned, moves=moves)
    channel = Channel(model.drops, model.system, labels, pilot_power)
    best.offer(labels, mr.at_power(channel, model.power)[1])


def _descend_max_min(
    model: GroupModel,
    labels: Labels,
    pinned: Pinned,
    moves: bool,
    pilot_power: Tensor | None,
    best: _Best,
) -> None:
    """Alternate the powers and one cycle on the first-order model that they give."""
    for remaining in range(_MAX_MIN_ROUNDS, -1, -1):
        coupling = mr.coupling(Channel(model.drops, model.system, labels, pilot_power))
        fraction, sinr = max_min(coupling)
        best.offer(labels, sinr)
        if remaining:
            assert model.weights is not None
            weights = perron_weights(coupling, fraction).lerp(model.weights, _MEMORY)
            model = replace(model, power=fraction, weights=weights)
            labels = exchange(model, labels, pinned, moves=moves, cycles=1)
