"""The channel under an assignment: who shares a pilot, and which APs serve whom."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from jaxtyping import Bool, Complex, Float, Int, Shaped
from torch import Tensor

from cfgpu.backends.dispatch import needs_gradient
from cfgpu.backends.gradients import with_gradient
from cfgpu.core.settings import changed_fields
from cfgpu.core.system import System, pilot_boost
from cfgpu.link.fading.draws import Draws
from cfgpu.link.keys import LinkKeys
from cfgpu.network.drops import Drops, replace_unchecked, snr_of
from cfgpu.numerics import linalg
from cfgpu.numerics.groups import group_members, one_hot
from cfgpu.numerics.linalg import identity_like, weighted_sums
from cfgpu.numerics.rng import Stream
from cfgpu.numerics.safe_math import divide_where, safe_sqrt

# Above this many users, work on co-pilot pairs alone is cheaper than one dense product.
DENSE_USERS = 128
_DEFAULT_KEYS = LinkKeys()

PerLinkMatrix = Complex[Tensor, "drops aps users N N"]


class Spatial(NamedTuple):
    """The channels' spatial statistics, which do not depend on the assignment.

    Attributes:
        covariance: the covariance of the part that is estimated from pilots.
        los: the line of sight, if the APs know it without pilots.
        copies: how many independent sets of antennas have these same statistics.
    """

    covariance: PerLinkMatrix
    los: Complex[Tensor, "drops aps users N"] | None = None
    copies: int = 1


class Totals(NamedTuple):
    """Each user's ρu Σγ, ρu Σβ and NMSE, over its serving APs. They have no gradient."""

    variance: Float[Tensor, "drops users"]
    strength: Float[Tensor, "drops users"]
    nmse: Float[Tensor, "drops users"]


@dataclass(frozen=True, eq=False)
class Channel(ABC):
    """The base of the fading models. Each adds its estimates' statistics, computed on first use.

    Everything is in units of the noise, for a user at full data power.

    Attributes:
        pilots: (D, K) labels, (D, K, τ) soft assignments, or None for no contamination.
        pilot_power: p, as fractions of the maximum; None for full power.
        serving: which APs serve which users; None for all. In a soft mask, an entry s counts like
            a share s of the AP's antennas: it scales the link's amplitude, and also its noise.
        keys: the link's settings.
        seed, stream: the seed of the small-scale fading, and the name of its draws.
        fresh: r², if this is the channel at one later sample of the block. Each estimate is then r
            times the first, and the rest of it joins the error. See `ageing`.
        has_echo: whether the draws' channels come with an independent copy, which no AP knows.
    """

    _AGELESS = frozenset({"snr", "membership"})

    drops: Drops
    system: System
    pilots: Tensor | None = None
    pilot_power: Float[Tensor, "drops users"] | None = None
    serving: Shaped[Tensor, "drops aps users"] | None = None
    keys: LinkKeys = _DEFAULT_KEYS
    seed: int = 0
    stream: str = "fading"
    fresh: Float[Tensor, "drops users"] | None = None
    has_echo: bool = False

    @property
    @abstractmethod
    def variance(self) -> Float[Tensor, "drops aps users"]:
        """ρu γ: the mean energy of the estimate at one antenna."""

    @property
    @abstractmethod
    def error(self) -> Float[Tensor, "drops aps users"]:
        """ρu (β − γ): the mean energy of the estimation error at one antenna."""

    @property
    @abstractmethod
    def error_covariance(self) -> PerLinkMatrix:
        """ρu C: the covariance of the estimation error, in complex128."""

    @property
    @abstractmethod
    def covariance(self) -> PerLinkMatrix:
        """ρu R: the covariance of the channel, in complex128."""

    @property
    @abstractmethod
    def spatial(self) -> Spatial:
        """The spatial statistics, in complex128."""

    @abstractmethod
    def draws(self) -> Draws:
        """The realisations that the link's keys and seed ask for."""

    @property
    def is_white(self) -> bool:
        """Whether every covariance is a multiple of the identity."""
        return self.system.antennas == 1

    @property
    def speed_mps(self) -> Float[Tensor, "drops users"] | None:
        speed = self.keys.speed_mps
        return speed if isinstance(speed, Tensor) else self.drops.speed_mps

    @property
    def height_difference_m(self) -> float:
        """That of the drops' heights, unless they have none or the key has been changed."""
        ap_m, user_m = self.drops.ap_height_m, self.drops.user_height_m
        if ap_m is None or user_m is None or "height_difference_m" in changed_fields(self.keys):
            return self.keys.height_difference_m
        return abs(ap_m - user_m)

    @property
    def tensors(self) -> tuple[Tensor | None, ...]:
        return self.drops.gain, self.pilots, self.pilot_power, self.serving

    @property
    def needs_gradient(self) -> bool:
        """Whether anything that it is made of is being differentiated."""
        others = *_tensors_of(self.drops).values(), self.fresh, self.speed_mps
        return needs_gradient(*self.tensors, *others)

    def with_tensors(self, gain: Tensor, *others: Any) -> Self:
        pilots, pilot_power, serving = others
        drops = replace_unchecked(self.drops, gain=gain)
        return replace(self, drops=drops, pilots=pilots, pilot_power=pilot_power, serving=serving)

    @cached_property
    def totals(self) -> Totals | None:
        """The totals, if a kernel gives them. Some find them on their way, and `keep` them."""
        return None

    def keep(self, totals: Iterable[Tensor]) -> None:
        vars(self)["totals"] = Totals._make(totals)

    @cached_property
    def settings(self) -> frozenset[str]:
        """The fading model, and every field that is set. A kernel must support them all."""
        # These two keys only name rules. The channel's own fields hold their results, or None.
        keys = changed_fields(self.keys) - {"pilot_power", "serving"}
        results = changed_fields(self) - {"drops", "system", "keys"}
        soft = {"soft_pilots": self.is_soft, "soft_serving": self.is_softly_served}
        model = {type(self).__name__, *(name for name, is_set in soft.items() if is_set)}
        return frozenset().union(
            keys, results, model, changed_fields(self.system), changed_fields(self.drops)
        )

    @property
    def is_served_by_all(self) -> bool:
        """Whether every AP serves every user, whatever the assignment."""
        return self.keys.is_named("serving", "all")

    @property
    def is_soft(self) -> bool:
        return self.pilots is not None and self.pilots.ndim == 3

    @property
    def is_softly_served(self) -> bool:
        return self.serving is not None and self.serving.is_floating_point()

    @property
    def mask(self) -> Shaped[Tensor, "drops aps users"]:
        return mask_of(self.serving, self.drops.gain)

    @property
    def labels(self) -> Int[Tensor, "drops users"]:
        """Who shares a pilot, in numbers below `label_count`. The oracle's users each have one."""
        if self.pilots is not None:
            return self._renumbered if self._has_spare_pilots else self.pilots
        user = torch.arange(self.drops.users, device=self.drops.gain.device)
        return user.expand(len(self.drops), -1)

    @property
    def label_count(self) -> int:
        is_by_user = self.pilots is None or self._has_spare_pilots
        return self.drops.users if is_by_user else self.system.pilots

    @property
    def _has_spare_pilots(self) -> bool:
        return (
            self.pilots is not None and not self.is_soft and self.system.pilots > self.drops.users
        )

    @cached_property
    def _renumbered(self) -> Int[Tensor, "drops users"]:
        """Each user's first co-pilot user as its label, so that unused pilots cost nothing."""
        assert self.pilots is not None
        return (self.pilots[:, :, None] == self.pilots[:, None]).byte().argmax(2)

    @cached_property
    def snr(self) -> Float[Tensor, "drops aps users"]:
        return snr_of(self.drops, self.system)

    @cached_property
    def membership(self) -> Float[Tensor, "drops users pilots"]:
        """P: `labels` as rows on the simplex."""
        if self.is_soft:
            return self.labels
        return one_hot(self.labels, self.label_count).to(self.snr.dtype)

    @cached_property
    def co_pilot(self) -> Float[Tensor, "drops users users"]:
        """S[k, j] for j ≠ k, with S = PPᵀ: whether j is one of the others on k's pilot."""
        others = 1 - torch.eye(self.drops.users, dtype=self.snr.dtype, device=self.snr.device)
        return linalg.product(self.membership, self.membership.mT) * others

    @cached_property
    def contamination(self) -> Float[Tensor, "drops users users"]:
        """S[k, j] p[j] for j ≠ k: how much of j's pilot is in k's estimate."""
        return self.by_pilot_power(self.co_pilot)

    @cached_property
    def heard(self) -> Bool[Tensor, "drops users"]:
        """Users of whom a serving AP has an estimate. The others get η = SINR = 0."""
        totals = self.totals
        return is_audible(totals.variance if totals else self.served(self.variance).sum(1))

    @cached_property
    def pilot_amplitude(self) -> Float[Tensor, "drops users"]:
        """sqrt(τ ρp p / ρu), in float64."""
        full = self.drops.gain.new_ones(len(self.drops), self.drops.users, dtype=torch.float64)
        share = full if self.pilot_power is None else safe_sqrt(self.pilot_power.double())
        return math.sqrt(pilot_boost(self.system)) * share

    @cached_property
    def partners(self) -> Int[Tensor, "drops users slots"]:
        """Each user itself, then the others on its pilot, then any users to fill the slots."""
        shares = (self.co_pilot != 0).byte()
        # Soft assignments need every user: one who does not share yet still has a gradient.
        slots = self.drops.users if self.is_soft else 1 + int(shares.sum(2).max())
        rank = shares + 2 * identity_like(shares)
        return rank.argsort(dim=2, descending=True, stable=True)[..., :slots]

    @cached_property
    def partner_share(self) -> Float[Tensor, "drops users slots"]:
        """`co_pilot` for each user's `partners`, in float64. It is 0 for the user itself."""
        return self.co_pilot.gather(2, self.partners).double()

    def strength(self) -> Float[Tensor, "drops users"]:
        """ρu Σβ over the serving APs."""
        if self.totals is None or self.needs_gradient:
            return self.served(self.snr).sum(1)
        return self.totals.strength

    def nmse(self) -> Float[Tensor, "drops users"]:
        """Σ tr C / Σ tr R over the serving APs. It is 1 where they have no gain."""
        if self.totals is None:
            return self.nmse_in_torch()
        return with_gradient(self.totals.nmse, type(self).nmse_in_torch, None, self)

    def nmse_in_torch(self) -> Float[Tensor, "drops users"]:
        error, gain = (self.served(values).sum(1) for values in (self.error, self.snr))
        return divide_where(error, gain, is_audible(gain)) + ~is_audible(gain)

    def draws_from(self, factor: PerLinkMatrix, residual: PerLinkMatrix) -> Draws:
        """Draws of the estimates factor · w, with `residual` as the covariance of the rest."""
        stream, count = Stream(self.seed, self.drops.index, self.stream), self.keys.realisations
        dtype, pilots = self.drops.gain.dtype, self.label_count
        draws = Draws(self.settings, stream, count, self.labels, pilots, dtype, factor, residual)
        if not self._has_spare_pilots:
            return draws
        return draws._replace(pilot_of_label=self.pilots, pilot_count=self.system.pilots)

    def __getitem__(self, which: slice) -> Self:
        """The channel of some of the drops."""
        return self._map_tensors(lambda tensor: tensor[which])

    def in_float64(self) -> Self:
        """A copy in float64, for work that float32 rounding would spoil."""
        return self._map_tensors(
            lambda tensor: tensor.double() if tensor.is_floating_point() else tensor
        )

    def for_gradient_ascent(self) -> Self:
        """A copy in float64, detached from the caller's gradients and inference mode."""
        return self.in_float64().detached()

    def for_choosing(self) -> Self:
        """A detached copy with other draws. Powers would look too good on those that chose them."""
        with torch.enable_grad():
            source = self.detached() if self.needs_gradient else self
        return source._with_other_draws(stream="power control")

    def with_realisations(self, count: int) -> Self:
        return self._with_other_draws(keys=replace(self.keys, realisations=count))

    def later(self, fresh: Float[Tensor, "drops users"]) -> Self:
        """The channel at a later sample. It shares the statistics that do not age."""
        aged = replace(self, fresh=fresh)
        vars(aged).update({name: getattr(self, name) for name in self._AGELESS})
        return aged

    def _with_other_draws(self, **changes: Any) -> Self:
        """A copy that shares this channel's statistics, which no draws change."""
        _ = self.error_covariance, self.heard
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def detached(self) -> Self:
        return self._map_tensors(lambda tensor: tensor.detach().clone())

    def _map_tensors(self, change: Callable[[Tensor], Tensor]) -> Self:
        def changed(holder: Any) -> dict[str, Any]:
            return {name: change(tensor) for name, tensor in _tensors_of(holder).items()}

        return replace(
            self,
            drops=replace_unchecked(self.drops, **changed(self.drops)),
            keys=replace(self.keys, **changed(self.keys)),
            **changed(self),
        )

    def by_pilot_power(self, values: Float[Tensor, "drops any users"]) -> Tensor:
        """Multiply each user's column by p."""
        return values if self.pilot_power is None else values * self.pilot_power[:, None]

    def by_freshness(self, values: Float[Tensor, "drops any users"]) -> Tensor:
        """Multiply each user's column by r²."""
        return values if self.fresh is None else values * self.fresh[:, None].to(values.dtype)

    def served(self, values: Float[Tensor, "drops aps users"]) -> Tensor:
        """Multiply by the serving mask, which zeroes the links that are not served."""
        return values if self.serving is None else values * self.serving

    def load(self, power: Float[Tensor, "drops users"]) -> Float[Tensor, "drops aps 1"]:
        """ρu Σ_j η[j] β[m, j] + 1: all that an antenna receives during data, noise included."""
        return linalg.product(self.snr, power[..., None]) + 1

    def error_and_noise(
        self, counted: Float[Tensor, "drops aps_or_1 sums users"]
    ) -> Complex[Tensor, "drops aps sums N N"]:
        """ρu Σ_j η[j] C[m, j] + I, for each row of powers."""
        error = weighted_sums(counted, self.error_covariance)
        return error.add_(identity_like(error))

    def neighbours(self) -> Float[Tensor, "drops users users"]:
        """[k, j]: 1 if users k and j share a serving AP, and else 0. A soft mask gives a share."""
        serving = self.served(torch.ones_like(self.snr))
        return (serving.mT @ serving).clamp_max(1)

    def counted(self, power: Tensor, is_partial: bool) -> Float[Tensor, "drops users users"]:
        """[k, j]: η[j] as k's receiver sees it.

        The partial forms count only the users who share an AP with k (book, eq. 5.15 and 5.41).
        """
        everyone = power[:, None].expand(-1, power.shape[1], -1)
        return everyone * self.neighbours() if is_partial else everyone

    def co_pilot_products(
        self, left: Float[Tensor, "drops aps users"], right: Float[Tensor, "drops aps users"]
    ) -> Float[Tensor, "drops users users"]:
        """Σ_m left[m, k] right[m, j], for k and j on one pilot. Other entries are arbitrary."""
        users = self.drops.users
        if self.is_soft or users <= DENSE_USERS:
            return left.mT @ right
        members = group_members(self.labels, self.label_count)
        drop = torch.arange(len(members), device=members.device)[:, None, None]
        real = members.clamp_max(users - 1)
        products = left.mT[drop, real] @ right.mT[drop, real].mT
        place = (drop[..., None], members[..., None], members[..., None, :])
        dense = left.new_zeros(len(members), users + 1, users + 1).index_put_(place, products)
        return dense[:, :users, :users]


def _tensors_of(holder: Any) -> dict[str, Tensor]:
    values = {field.name: getattr(holder, field.name) for field in fields(holder)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def mask_of(serving: Tensor | None, gain: Tensor) -> Shaped[Tensor, "drops aps users"]:
    """The serving mask, also where every AP serves every user. That one takes no memory."""
    return gain.new_ones((), dtype=torch.bool).expand_as(gain) if serving is None else serving


def audible_floor(dtype: torch.dtype) -> float:
    """The least Σγ over the noise that is not taken for zero: below it, its square underflows."""
    return torch.finfo(dtype).tiny ** 0.5


def is_audible(total: Tensor) -> Tensor:
    return total > audible_floor(total.dtype)
