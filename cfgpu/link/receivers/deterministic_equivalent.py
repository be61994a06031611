"""The deterministic equivalent of MMSE combining: what it approaches with many antennas.

Write each estimate as A[m,k] w, with one unit vector w for each AP and pilot. For i and j on one
pilot, and Z[m] the noise plus the error covariances, it rests on this fixed point:

    G[i,j] = Σ_m tr(A[m,i]ᴴ T[m] A[m,j])            one small matrix for each pilot
    S      = (I + diag(η) G)⁻¹ diag(η)
    T[m]   = (Z[m] + Σ_ij S[i,j] A[m,i] A[m,j]ᴴ)⁻¹   summed over the pilots too

The sum in G is over the APs that combine together. With x = (I + diag(η) G)⁻¹ e[k], user k's
combiner acts like v[m] = T[m] Σ_i x[i] ĥ[m,i]. Its response to user j on its pilot is conj(G x)[j],
and all else that it lets through has the power xᴴ G x.

A line of sight of known phase is one more column of A, which no other user shares.

For centralised MMSE, the fixed point is solved once, with every AP. Each user then sums G over its
serving APs, and has SINR[k] = η[k] (G x)[k] / x[k]. For local MMSE, each AP is a network alone.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.backends.cpu import as_array, launch
from cfgpu.backends.dispatch import NUMBA, needs_gradient, operation
from cfgpu.backends.gradients import Gradients, Wanted, by_autograd, has_kernel, with_gradient
from cfgpu.link.fading.channel import Channel, PerLinkMatrix
from cfgpu.link.power.alternating import uplink_scheme
from cfgpu.link.power.centralised import Beams
from cfgpu.link.receivers import distributed
from cfgpu.link.receivers.distributed import Moments
from cfgpu.link.receivers.kernels import deterministic_equivalent_numba
from cfgpu.link.receivers.kernels.deterministic_equivalent_numba import STEPS
from cfgpu.link.scheme import Coupling, OperatingPoint
from cfgpu.link.supported import ANY_FADING, has_cpu_kernels
from cfgpu.numerics import linalg
from cfgpu.numerics.groups import group_members, group_places
from cfgpu.numerics.linalg import identity_like, inverse_root, outer, trace, traces, weighted_sums
from cfgpu.numerics.safe_math import TINY, divide_where, energy

# A matrix for each pilot, over its group's slots. The APs' axis has length one if they share it.
PerPilot = Complex[Tensor, "drops aps pilots slots slots"]

_should_warn = ContextVar("should_warn", default=True)


class Estimates(NamedTuple):
    """The estimates' second moments, and who shares a pilot.

    Attributes:
        settings: those of the channel.
        members: each pilot's users. An empty slot holds K.
        place: each user's index among the slots of all pilots.
    """

    settings: frozenset[str]
    factor: PerLinkMatrix
    los: Complex[Tensor, "drops aps users N"] | None
    members: Int[Tensor, "drops pilots slots"]
    place: Int[Tensor, "drops users"]

    @classmethod
    def of(cls, channel: Channel) -> "Estimates":
        draws = channel.draws()
        factor, los = (draws.lmmse.factor, None) if draws.lmmse else (draws.factor, draws.los)
        members = group_members(channel.labels, channel.label_count)
        place = group_places(members, channel.drops.users)
        return cls(channel.settings, factor, los, members, place)

    @property
    def tensors(self) -> tuple[Tensor | None, ...]:
        return self.factor, self.los

    def by_slot(self, values: Tensor) -> Tensor:
        """From (drops, aps, users, ...) to (drops, aps, pilots, slots, ...), with empty slots 0."""
        padded = pad(values, (0, 0) * (values.ndim - 3) + (0, 1))
        return _gather(padded, self.members.flatten(1)).unflatten(2, self.members.shape[1:])

    def by_user(self, values: Tensor) -> Tensor:
        """The reverse of `by_slot`."""
        return _gather(values.flatten(2, 3), self.place)

    def own(self, matrices: PerPilot) -> Float[Tensor, "drops users"]:
        """Each user's diagonal entry, of matrices that the APs share."""
        return self.by_user(matrices.diagonal(dim1=3, dim2=4).real).squeeze(1)

    def through(self, matrix: Complex[Tensor, "drops aps N N"]) -> "Estimates":
        """The second moments of matrix[m] · ĥ[m,k]."""
        los = None if self.los is None else self.los @ matrix.mT
        return self._replace(factor=matrix[:, :, None] @ self.factor, los=los)

    def covariance(self, mix: PerPilot) -> PerLinkMatrix:
        """The covariance of Σ_i x[i] ĥ[m,i], for each user's x."""
        mixed = self.by_user(mix.mT @ self.by_slot(self.factor.flatten(3))).view(self.factor.shape)
        if self.los is None:
            return mixed @ mixed.mH
        los = weighted_sums(energy(mix).mT, self.by_slot(outer(self.los)))
        return mixed @ mixed.mH + self.by_user(los)


class FixedPoint(NamedTuple):
    resolvent: Complex[Tensor, "drops aps N N"]  # T
    terms: PerPilot  # each AP's term of G


def solved(estimates: Estimates, counted: Tensor, noise: Tensor, is_local: bool) -> FixedPoint:
    """`fixed_point`, by its kernels too where only the powers and the noise need a gradient."""
    is_for_kernels = needs_gradient(counted, noise) and not needs_gradient(*estimates.tensors)
    if not is_for_kernels or not has_kernel(fixed_point_gradients, estimates, counted, noise):
        return fixed_point(estimates, counted, noise, is_local)
    reference = partial(_joined, estimates, is_local)
    with torch.no_grad():
        value = reference(counted, noise)
    backward = partial(fixed_point_gradients, estimates, counted, noise, is_local)
    return _split(estimates, with_gradient(value, reference, backward, counted, noise))


@operation
def fixed_point_gradients(
    estimates: Estimates,
    counted: Tensor,
    noise: Tensor,
    is_local: bool,
    slope: Tensor,
    wanted: Wanted,
) -> Gradients:
    return by_autograd(partial(_joined, estimates, is_local), slope, wanted, counted, noise)


def _joined(estimates: Estimates, is_local: bool, counted: Tensor, noise: Tensor) -> Tensor:
    """The fixed point as one tensor, which `_split` takes apart."""
    return torch.cat(
        [part.flatten(2) for part in fixed_point(estimates, counted, noise, is_local)], 2
    )


def _split(estimates: Estimates, joined: Tensor) -> FixedPoint:
    square, (_, pilots, slots) = estimates.factor.shape[3:], estimates.members.shape
    resolvent, terms = joined.tensor_split([square.numel()], 2)
    return FixedPoint(resolvent.unflatten(2, square), terms.unflatten(2, (pilots, slots, slots)))


@operation
def fixed_point(
    estimates: Estimates,
    counted: Float[Tensor, "drops aps_or_1 users"],
    noise: Complex[Tensor, "drops aps N N"],
    is_local: bool,
) -> FixedPoint:
    """Iterate from T = Z⁻¹. `noise` is Z and `counted` is η. If local, each AP combines alone."""
    products, power = _products(estimates), estimates.by_slot(counted)
    flat = products.flatten(2, 4).flatten(3)

    def step(matrix: Tensor) -> FixedPoint:
        whitening = inverse_root((matrix + matrix.mH) / 2)
        resolvent = whitening.mH @ whitening
        terms = (flat @ resolvent.conj().flatten(2)[..., None]).conj()
        return FixedPoint(resolvent, terms.view(products.shape[:-2]))

    solution = step(noise)
    for _ in range(STEPS):
        gram = solution.terms if is_local else solution.terms.sum(1, keepdim=True)
        shrunk = mixes(gram, power) * power[..., None, :]
        solution = step(noise + (shrunk.flatten(2)[:, :, None] @ flat).view(noise.shape))
    return solution


def mixes(gram: Tensor, power: Tensor) -> Tensor:
    """(I + diag(η) G)⁻¹, whose columns are the users' x."""
    identity = identity_like(gram)
    return linalg.solve(identity + power[..., None] * gram, identity.expand_as(gram))


def unscaled_moments(
    channel: Channel, estimates: Estimates, resolvent: Tensor, mix: PerPilot
) -> tuple[PerLinkMatrix, Float[Tensor, "drops aps users users"]]:
    """E v vᴴ, and the variance of v[m,k]ᴴ h[m,j], up to a factor for each combiner.

    The residual of a user's estimate after combining has the covariance that this user adds to T⁻¹.
    The caller chooses the factor so that everything adds up to xᴴ G x.
    """
    residual = estimates.covariance(mix)
    # T · residual · T would magnify the rounding of a singular residual by the SNR squared.
    combiner = estimates.through(resolvent).covariance(mix)
    if channel.serving is not None:
        combiner = combiner * channel.serving[..., None, None]
    return combiner, traces(combiner, channel.error_covariance + residual)


class Combiners(NamedTuple):
    """Column k of each pilot's matrices is user k's."""

    resolvent: Complex[Tensor, "drops aps N N"]  # T
    mix: PerPilot  # x
    response: PerPilot  # G x


def at_power(channel: Channel, power: Tensor) -> OperatingPoint:
    _warn_if_inaccurate(channel)
    power, estimates = power.double() * channel.heard, Estimates.of(channel)
    _, mix, response = _combiners(channel, estimates, power)
    return OperatingPoint(power, power * estimates.own(response) / estimates.own(mix))


def linearised(channel: Channel) -> Callable[[Tensor], Coupling]:
    """F and u for the combiners of given powers. At those powers they give `at_power`'s SINR."""
    estimates = Estimates.of(channel)

    def coupling_at(power: Tensor) -> Coupling:
        signal, interference, energy_by_ap = _beams(channel, estimates, power.double())
        noise = energy_by_ap.sum(1)
        heard = channel.heard & (signal > 0) & (noise > 0)
        per_signal = divide_where(1, signal, heard)
        return Coupling(interference * per_signal[..., None] * heard[:, None], noise * per_signal)

    return coupling_at


def beams(channel: Channel) -> Beams:
    """The moments of the centralised combiners for full power."""
    _warn_if_inaccurate(channel)
    return _beams(channel, Estimates.of(channel), channel.heard.double())


def _beams(channel: Channel, estimates: Estimates, power: Tensor) -> Beams:
    resolvent, mix, response = _combiners(channel, estimates, power)
    combiner, variance = unscaled_moments(channel, estimates, resolvent, mix)
    variance, energy_by_ap = variance.sum(1), trace(combiner)
    expected = estimates.by_user((mix.conj() * response).real.sum(3)).squeeze(1)
    total = linalg.product(variance, power[..., None]).squeeze(2) + energy_by_ap.sum(1)
    scale = divide_where(expected, total, total > TINY)
    slot = (estimates.place % mix.shape[3])[:, None].expand_as(variance)
    coherent = estimates.by_user(energy(response).mT).squeeze(1).gather(2, slot)
    interference = coherent * channel.co_pilot + scale[..., None] * variance
    return Beams(estimates.own(response).square(), interference, scale[:, None] * energy_by_ap)


def _combiners(channel: Channel, estimates: Estimates, power: Tensor) -> Combiners:
    noise = channel.error_and_noise(power[:, None, None]).squeeze(2)
    solution = solved(estimates, power[:, None], noise, False)
    return combiners_at(channel, estimates, power, solution)


def combiners_at(
    channel: Channel, estimates: Estimates, power: Tensor, solution: FixedPoint
) -> Combiners:
    """The centralised combiners, with G summed over each user's serving APs."""
    resolvent, terms = solution
    serving = estimates.by_slot(channel.served(torch.ones_like(channel.snr)))
    gram = weighted_sums(serving.movedim(1, 3), terms.transpose(1, 2))  # one for each slot
    power = estimates.by_slot(power[:, None]).transpose(1, 2)
    mix = mixes(gram, power).diagonal(dim1=2, dim2=4)
    response = (gram @ mix.mT[..., None]).squeeze(4).mT
    return Combiners(resolvent, mix[:, None], response[:, None])


def moments_of(
    channel: Channel,
    counted: Float[Tensor, "drops aps users"],
    error_and_noise: Complex[Tensor, "drops aps N N"],
) -> Moments:
    """The moments of local MMSE. `counted` is η as each AP's combiner sees it."""
    estimates = Estimates.of(channel)
    resolvent, gram = solved(estimates, counted, error_and_noise, True)
    mix = mixes(gram, estimates.by_slot(counted))
    response = gram @ mix
    combiner, variance = unscaled_moments(channel, estimates, resolvent, mix)
    noise = trace(combiner)
    expected = estimates.by_user((mix.conj() * response).real.sum(3))
    total = linalg.product(variance, counted[..., None]).squeeze(3) + noise
    scale = divide_where(expected, total, total > TINY)
    slot = (estimates.place % mix.shape[3]).gather(1, channel.partners.flatten(1))
    slot = slot.view(channel.partners.shape)[:, None].expand(-1, mix.shape[1], -1, -1)
    mean = estimates.by_user(response.mH).gather(3, slot) * (scale > 0)[..., None]
    return Moments(mean, scale[..., None] * variance, scale * noise)


@contextmanager
def without_accuracy_warning() -> Iterator[None]:
    """Turn off the warning about accuracy, for callers that only rank assignments."""
    token = _should_warn.set(False)
    try:
        yield
    finally:
        _should_warn.reset(token)


def _warn_if_inaccurate(channel: Channel) -> None:
    """Warn of small serving sets: the fixed point lets every AP cancel a user's interference."""
    if not _should_warn.get():
        return
    aps = channel.served(torch.ones_like(channel.snr)).sum(1).mean(1)
    if (channel.system.antennas * aps < channel.heard.sum(1)).any():
        warnings.warn(
            "averaging=deterministic can be far off where a user has fewer serving antennas than "
            "there are users, as here; check it against averaging=sampled",
            stacklevel=1,
        )


def working_bytes(channel: Channel) -> float:
    _, aps, users = channel.drops.gain.shape
    pairs = channel.label_count * min(users, 2 * users / channel.label_count + 1) ** 2
    matrices = 5 * users + (0 if has_cpu_kernels(channel) else 4 * pairs)
    return 16 * aps * (matrices * channel.system.antennas**2 + 2 * pairs)


def moments_bytes(channel: Channel) -> float:
    """`working_bytes`, plus the memory of `unscaled_moments`."""
    return working_bytes(channel) + distributed.working_bytes(channel)


def _products(estimates: Estimates) -> Complex[Tensor, "drops aps pilots slots slots N N"]:
    """A[m,i] A[m,j]ᴴ."""
    factor = estimates.by_slot(estimates.factor)
    products = factor[:, :, :, :, None] @ factor[:, :, :, None].mH
    if estimates.los is None:
        return products
    is_same = torch.eye(factor.shape[3], device=factor.device)[..., None, None]
    return products + is_same * estimates.by_slot(outer(estimates.los))[:, :, :, None]


def _gather(values: Tensor, places: Int[Tensor, "drops places"]) -> Tensor:
    """Pick these places along the third axis."""
    index = places.view(len(places), 1, -1, *[1] * (values.ndim - 3))
    return values.gather(2, index.expand(*values.shape[:2], -1, *values.shape[3:]))


SCHEME = uplink_scheme(at_power, linearised, working_bytes, trusts_slopes=True)


@fixed_point.kernel(NUMBA, supports=ANY_FADING)
def _(estimates: Estimates, counted: Tensor, noise: Tensor, is_local: bool) -> FixedPoint:
    members = estimates.members
    terms = noise.new_zeros(*noise.shape[:2], *members.shape[1:], members.shape[2])
    solution, problem = (
        FixedPoint(noise.new_empty(noise.shape), terms),
        _problem(estimates, counted, noise),
    )
    launch(deterministic_equivalent_numba.solve, len(noise), problem, is_local, *solution)
    return solution


@fixed_point_gradients.kernel(NUMBA, supports=ANY_FADING)
def _(
    estimates: Estimates,
    counted: Tensor,
    noise: Tensor,
    is_local: bool,
    slope: Tensor,
    wanted: Wanted,
) -> Gradients:
    hermitian = ((part + part.mH) / 2 for part in _split(estimates, slope))
    in_power, in_noise = counted.new_empty(estimates.factor.shape[:3]), noise.new_empty(noise.shape)
    inputs = _problem(estimates, counted, noise), is_local, *hermitian
    launch(deterministic_equivalent_numba.backwards, len(noise), *inputs, in_power, in_noise)
    in_power = in_power.sum_to_size(counted.shape) if is_local else in_power[:, :1]
    return in_power if wanted[0] else None, in_noise if wanted[1] else None


def _problem(estimates: Estimates, counted: Tensor, noise: Tensor) -> tuple[object, ...]:
    _, factor, los, members, _ = estimates
    los = factor.new_empty(len(factor), 0, 0, 0) if los is None else los
    return tuple(map(as_array, (factor, los, members, counted.expand(factor.shape[:3]), noise)))
