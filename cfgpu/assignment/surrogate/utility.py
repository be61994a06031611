"""Utilities: what one user's SINR adds to the objective.

The sum rate is exactly a sum of utilities, and the max-min SINR is one to first order. Any other
objective is tabulated near given rates: a user's curve is the objective as its own rate varies and
the others stay fixed. The rates are first perturbed a little, so that an objective with corners,
such as the minimum rate, also values the users who are nearly the weakest.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.assignment.problem import Problem
from cfgpu.backends.memory import in_chunks
from cfgpu.link.fading.rayleigh import LEAST_SINR
from cfgpu.numerics.groups import one_hot
from cfgpu.numerics.rng import Stream

KNOTS = (0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.95, 1, 1.05, 1.1, 1.2, 1.35, 1.6, 2, 3, 6, 30)

_BELOW, _ABOVE = KNOTS.index(0.9), KNOTS.index(1.1)
_PERTURBATIONS, _PERTURBATION_STD = 8, 0.1
# No user's unit is below this share of the mean rate.
_LEAST_UNIT = 0.01


@dataclass(frozen=True, eq=False)
class Utility(ABC):
    """A function of each user's SINR. Its fields are tensors shaped (D, K, ...)."""

    @abstractmethod
    def __call__(self, sinr: Tensor, users: Tensor) -> Tensor:
        """What these users add at these SINRs. User K is an empty slot, and adds nothing."""

    def __getitem__(self, which: Tensor | slice | tuple[Tensor, Tensor]) -> Self:
        return replace(self, **{name: tensor[which] for name, tensor in vars(self).items()})


@dataclass(frozen=True, eq=False)
class SumRate(Utility):
    """ln(1 + SINR)."""

    def __call__(self, sinr: Tensor, users: Tensor) -> Tensor:
        return sinr.log1p()


@dataclass(frozen=True, eq=False)
class CommonSinr(Utility):
    """−weight / SINR. With the Perron weights, it is −1 / the max-min SINR, to first order."""

    weights: Float[Tensor, "drops users"]

    def __call__(self, sinr: Tensor, users: Tensor) -> Tensor:
        return -of_users(self.weights, users) / sinr.clamp_min(LEAST_SINR)

    def slope(self, sinr: Float[Tensor, "drops users"]) -> Float[Tensor, "drops users"]:
        """The derivative with respect to ln(1 + SINR)."""
        return torch.where(sinr > 0, self.weights * (1 + sinr) / sinr.square(), 0)


@dataclass(frozen=True, eq=False)
class Tabulated(Utility):
    """Any curve for each user: linear between knots, and constant beyond the last.

    Attributes:
        values: the curve at the points where ln(1 + SINR) is `KNOTS` times the user's `unit`.
    """

    unit: Float[Tensor, "drops users"]
    values: Float[Tensor, "drops users knots"]

    def __call__(self, sinr: Tensor, users: Tensor) -> Tensor:
        knots, count = torch.tensor(KNOTS, dtype=torch.float64).to(sinr.device), len(KNOTS)
        level = (sinr.log1p() / of_users(self.unit, users).clamp_min(LEAST_SINR)).flatten(1)
        above = torch.bucketize(level.detach().contiguous(), knots).clamp(1, count - 1)
        low, high = knots[above - 1], knots[above]
        table = pad(self.values, (0, 0, 0, 1)).flatten(1)
        place = users.expand(sinr.shape).flatten(1) * count + above
        share = ((level - low) / (high - low)).clamp_max(1)
        return table.gather(1, place - 1).lerp(table.gather(1, place), share).view(sinr.shape)


def of_users(values: Float[Tensor, "drops users"], users: Tensor) -> Tensor:
    """Each listed user's value, and 0 for an empty slot."""
    users = users.expand(len(values), *users.shape[1:])
    return pad(values, (0, 1)).gather(1, users.flatten(1)).view(users.shape)


def tabulated(
    problem: Problem, sinr: Float[Tensor, "drops users"]
) -> tuple[Tabulated, Float[Tensor, "drops users"]]:
    """Return the users' curves around these SINRs, and their slopes in ln(1 + SINR) there."""
    nats, (count, users) = sinr.double().log1p(), sinr.shape
    unit = torch.maximum(nats, _LEAST_UNIT * nats.mean(1, keepdim=True)).clamp_min(1e-30)
    stream = Stream(problem.seed, problem.drops.index, "shakes")
    normal = stream.normal(_PERTURBATIONS // 2, users, dtype=torch.float64)
    factor = (_PERTURBATION_STD * torch.cat([normal, -normal], 1)).exp()
    factor = factor * problem.link.bits_per_nat(problem.system)
    knots = torch.tensor(KNOTS, dtype=torch.float64).to(sinr.device)
    item = torch.arange(count * users, device=sinr.device)

    def chunk(part: slice) -> Tensor:
        drop, user = item[part] // users, item[part] % users
        varied = knots[:, None] * unit[drop, user, None, None]
        level = torch.where(one_hot(user, users)[:, None], varied, nats[drop, None])
        throughput = (level[:, :, None] * factor[drop, None]).flatten(0, 2)
        objective = problem.objective[drop.repeat_interleave(len(knots) * _PERTURBATIONS)]
        return objective(throughput).view(len(drop), len(knots), _PERTURBATIONS).mean(2)

    values = in_chunks(chunk, len(item), 64 * len(knots) * _PERTURBATIONS * users, sinr.device)
    values = values.view(count, users, -1)
    # Where the objective is −∞, as a logarithm is at 0, the curve stays at its lowest number.
    lowest = values.nan_to_num(neginf=torch.inf).amin(2, keepdim=True)
    values = (torch.maximum(values, lowest) - values[..., _ABOVE, None]).nan_to_num(0, 0, 0)
    slope = -values[..., _BELOW] / ((KNOTS[_ABOVE] - KNOTS[_BELOW]) * unit)
    return Tabulated(unit, values), slope
