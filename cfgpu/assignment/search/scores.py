"""What the local searches ask of an objective that is a sum over pilot groups."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.link.groups.model import GroupModel, Members


class Scores(Protocol):
    """As in `GroupModel`."""

    @property
    def repays_effort(self) -> bool: ...

    def score(self, members: Members) -> Float[Tensor, "drops candidates"]: ...

    def __getitem__(self, which: Tensor) -> Self: ...


class Model(Scores, Protocol):
    """Scores that come from the links."""

    @property
    def link_bytes(self) -> int: ...

    def pair_scores(self) -> Float[Tensor, "drops users users"]: ...

    def part(self, drop: Tensor, aps: Tensor, users: Tensor) -> Self: ...


@dataclass(frozen=True, eq=False)
class SumOfPairs:
    """A repulsion, summed over the pairs in a group."""

    repulsion: Float[Tensor, "drops users users"]
    repays_effort = False  # the pair scores are exact, so a short list of changes will do

    def score(self, members: Members) -> Float[Tensor, "drops candidates"]:
        drop = torch.arange(len(members), device=members.device)[:, None, None, None]
        pairs = pad(self.repulsion, (0, 1, 0, 1))[drop, members[..., None], members[:, :, None]]
        return pairs.sum((2, 3), dtype=torch.float64) / 2

    def __getitem__(self, which: Tensor) -> Self:
        return replace(self, repulsion=self.repulsion[which])


@dataclass(frozen=True, eq=False)
class Averaged:
    """The mean of a model that holds so many draws for each drop, one after another."""

    model: GroupModel
    draws: int
    repays_effort = False

    def score(self, members: Members) -> Float[Tensor, "drops candidates"]:
        return self._mean(self.model.score(members.repeat_interleave(self.draws, dim=0)))

    def pair_scores(self) -> Float[Tensor, "drops users users"]:
        mean = self._mean(self.model.pair_scores())
        return (mean + mean.mT) / 2

    def __getitem__(self, which: Tensor) -> Self:
        return replace(self, model=self.model[self._draws_of(which)])

    @property
    def link_bytes(self) -> int:
        return self.draws * self.model.link_bytes

    def part(self, drop: Tensor, aps: Tensor, users: Tensor) -> Self:
        aps, users = (chosen.repeat_interleave(self.draws, dim=0) for chosen in (aps, users))
        return replace(self, model=self.model.part(self._draws_of(drop), aps, users))

    def _draws_of(self, drop: Tensor) -> Tensor:
        return (drop[:, None] * self.draws + torch.arange(self.draws, device=drop.device)).flatten()

    def _mean(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, self.draws)).mean(1)
