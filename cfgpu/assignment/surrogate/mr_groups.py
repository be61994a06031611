"""The group model of the MR uplink under Rayleigh fading, with every AP serving every user.

The non-coherent interference comes from all users, whatever their pilots. So a group is evaluated
as a small network on one pilot, whose APs have the load (the received power) of the whole network.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.assignment.surrogate.group_model import GroupModel, Members, Outcome
from cfgpu.assignment.surrogate.kernels import mr_groups_numba
from cfgpu.assignment.surrogate.utility import of_users
from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, TRITON, operation
from cfgpu.backends.gpu import MAX_TRITON_LINKS, TritonKernel, tiles
from cfgpu.backends.memory import in_chunks
from cfgpu.core.system import System
from cfgpu.link.fading.rayleigh import Rayleigh, kernel_constants
from cfgpu.link.receivers import mr
from cfgpu.link.supported import RAYLEIGH_WITH_PILOT_POWER
from cfgpu.network.drops import Drops, unchecked_drops

_PAIR_SINRS = TritonKernel("cfgpu.assignment.surrogate.kernels.mr_groups_triton", "pair_sinrs")
_PAIR_TILE = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class MrGroups(GroupModel):
    """Evaluates groups by the closed form of `link/receivers/mr.py`."""

    PER_LINK, PER_AP = ("gain",), ("load",)

    system: System
    pilot_power: Float[Tensor, "drops users"]
    load: Float[Tensor, "drops aps 1"] | None = None  # set if it includes users that were cut out

    @classmethod
    def of(cls, channel: Rayleigh, power: Float[Tensor, "drops users"]) -> Self:
        pilot_power = torch.ones_like(power) if channel.pilot_power is None else channel.pilot_power
        return cls(
            settings=channel.settings,
            gain=channel.drops.gain,
            power=power,
            system=channel.system,
            pilot_power=pilot_power,
        )

    @classmethod
    def at_full_power(cls, drops: Drops, system: System) -> Self:
        return cls.of(Rayleigh(drops, system), torch.ones_like(drops.gain[:, 0]))

    def outcome(self, members: Members) -> Outcome:
        return Outcome(group_sinr(self, members))

    def pair_outcome(self) -> Outcome:
        return Outcome(pair_sinr(self))

    def part(self, drop: Tensor, aps: Tensor, users: Tensor | None) -> Self:
        return GroupModel.part(replace(self, load=self._load), drop, aps, users)

    def numba_arguments(self) -> tuple[object, ...]:
        constants = kernel_constants(self.system, self.gain.dtype)
        load = self.gain.new_empty(len(self.gain), 0) if self.load is None else self.load[..., 0]
        return self.gain, self.power, self.pilot_power, load, constants

    def triton_arguments(self) -> tuple[object, ...]:
        return self.gain, self.power, self.pilot_power, self._load

    @cached_property
    def _load(self) -> Float[Tensor, "drops aps 1"]:
        if self.load is not None:
            return self.load
        return Rayleigh(unchecked_drops(gain=self.gain), self.system).load(self.power)

    @cached_property
    def _gain_by_slot(self) -> Float[Tensor, "drops users+1 aps"]:
        """The gains, with zeros for user K, who stands for an empty slot."""
        return pad(self.gain.mT, (0, 0, 0, 1))

    def sinr_as_networks(self, members: Members) -> Float[Tensor, "drops candidates slots"]:
        drop = torch.arange(len(members), device=members.device)[:, None, None]
        gain = self._gain_by_slot[drop, members].flatten(0, 1).mT
        power = of_users(self.power, members).flatten(0, 1)
        pilot_power = of_users(self.pilot_power, members).flatten(0, 1)
        one_pilot = torch.zeros_like(members).flatten(0, 1)
        groups = OnePilot(unchecked_drops(gain=gain), self.system, one_pilot, pilot_power)
        load = self._load.repeat_interleave(members.shape[1], dim=0)
        return mr.terms_of(groups).sinr(power, load).view(members.shape)


class OnePilot(Rayleigh):
    """A channel in which every label is 0, so that no memory is spent on other pilots."""

    @property
    def label_count(self) -> int:
        return 1


@operation
def group_sinr(model: MrGroups, members: Members) -> Float[Tensor, "drops candidates slots"]:
    gain, (_, candidates, slots) = model.gain, members.shape
    members = members.expand(len(gain), -1, -1)
    candidate_bytes = 8 * len(gain) * slots * (gain.shape[1] + slots) * gain.dtype.itemsize

    def candidates_first(part: slice) -> Tensor:
        return model.sinr_as_networks(members[:, part]).transpose(0, 1)

    return in_chunks(candidates_first, candidates, candidate_bytes, gain.device).transpose(0, 1)


@operation
def pair_sinr(model: MrGroups) -> Float[Tensor, "drops users users"]:
    return GroupModel.pair_outcome(model).sinr


@group_sinr.kernel(NUMBA, supports=RAYLEIGH_WITH_PILOT_POWER)
def _(model: MrGroups, members: Members) -> Tensor:
    sinr = model.gain.new_empty(len(model.gain), *members.shape[1:])
    launch(mr_groups_numba.sinrs, len(sinr), *model.numba_arguments(), members, sinr)
    return sinr


@pair_sinr.kernel(NUMBA, supports=RAYLEIGH_WITH_PILOT_POWER)
def _(model: MrGroups) -> Tensor:
    sinr = model.gain.new_empty(len(model.gain), model.users, model.users)
    launch(mr_groups_numba.pair_sinrs, len(sinr), *model.numba_arguments(), sinr)
    return sinr


@pair_sinr.kernel(
    TRITON,
    supports=RAYLEIGH_WITH_PILOT_POWER,
    when=lambda model: (
        model.gain.dtype == torch.float32
        and model.users * max(model.gain.shape[1:]) <= MAX_TRITON_LINKS
    ),
)
def _(model: MrGroups) -> Tensor:
    count, aps, users = model.gain.shape
    sinr, programs = model.gain.new_empty(count, users, users), tiles(users, _PAIR_TILE) ** 2
    arguments = *model.triton_arguments(), sinr, aps, users, *mr.triton_constants(model.system)
    _PAIR_SINRS.launch(count * programs, *arguments, warps=1, TILE=_PAIR_TILE)
    return sinr
