"""What one user's SINR adds to an objective."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

LEAST_SINR = 1e-30
KNOTS = (0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.95, 1, 1.05, 1.1, 1.2, 1.35, 1.6, 2, 3, 6, 30)


@dataclass(frozen=True, eq=False)
class Utility(ABC):
    """Its fields are tensors whose first axes are the drops and the users."""

    @abstractmethod
    def __call__(self, sinr: Tensor, users: Tensor) -> Tensor:
        """What these users add at these SINRs. User K is an empty slot, and adds nothing."""

    def __getitem__(self, which: Tensor | slice) -> Self:
        return replace(self, **{name: tensor[which] for name, tensor in vars(self).items()})

    def part(self, drop: Tensor, users: Tensor) -> Self:
        """For some users of each of these drops."""
        return replace(self, **{name: t[drop[:, None], users] for name, t in vars(self).items()})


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
        """Against ln(1 + SINR)."""
        return torch.where(sinr > 0, self.weights * (1 + sinr) / sinr.square(), 0)


@dataclass(frozen=True, eq=False)
class Tabulated(Utility):
    """Any curve for each user: straight between knots, and level beyond the last.

    Attributes:
        values: where ln(1 + SINR) is each of `KNOTS` times the user's `unit`.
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
