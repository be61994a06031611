"""`Receiver`: a user's combiner as a receiver and, by duality, as a precoder.

It sees the draws of the built-in schemes, and its combiners go through their formulas: those of
`p_mmse` if it is centralised, and those of `local_mmse` if it is not.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cfgpu.core import tensors
from cfgpu.core.checks import InputError, flag
from cfgpu.core.registry import is_user_code, user_callable
from cfgpu.core.user_code import call_user_code, check_signature, name_of, placed_for, seeded
from cfgpu.link.fading.channel import Channel
from cfgpu.link.fading.draws import Batch, summed
from cfgpu.link.fading.kernels.draws_numba import BATCH
from cfgpu.link.power.alternating import uplink_scheme
from cfgpu.link.power.centralised import Beams, centralised_scheme
from cfgpu.link.receivers import deterministic_equivalent, local_mmse, p_mmse, p_mmse_downlink
from cfgpu.link.receivers.distributed import Moments, own_and_shared
from cfgpu.link.scheme import Coupling, OperatingPoint, Scheme
from cfgpu.numerics.linalg import root

_SIGNATURE = "(estimate, error_covariance, power, serving)"


class Receiver:
    """Your own combiner, for `receiver=`. In the downlink, the precoder reuses it.

    It is called on a few realisations of the fading at a time, the same ones that the built-in
    receivers see. Gradients pass through it.

    Args:
        combiner: a function or an `nn.Module` that takes `(estimate, error_covariance, power,
            serving)`, and returns each user's combining vectors in the shape of `estimate`.

            - `estimate`: (D, R, M, N, K) channel estimates, for R realisations.
            - `error_covariance`: (D, M, K, N, N) covariances of their errors. Both are scaled so
                that the noise has unit variance and full data power is 1. They are complex128, or
                complex64 for a module with float32 weights.
            - `power`: (D, K) data powers, as fractions. For a precoder they are all 1.
            - `serving`: the (D, M, K) mask. What it returns at other APs is set to zero.
        centralised: if true, it may use all APs' estimates, and is judged as "mmse" is (Demir,
            Björnson and Sanguinetti 2021, eq. 5.5). If false, each AP uses its own alone, and it is
            judged as "local_mmse" is, with LSFD (theorem 5.4). That takes the mean response to
            users on other pilots as zero, as it is for MR, ZF and MMSE.

    Examples:
        >>> import cfgpu
        >>> def matched(estimate, error_covariance, power, serving):
        ...     return estimate
        >>> drops = cfgpu.sample_drops(3, aps=20, users=4)
        >>> receiver = cfgpu.Receiver(matched, centralised=True)
        >>> cfgpu.evaluate(drops, "oracle", cfgpu.System(), receiver=receiver).sinr.shape
        torch.Size([3, 4])
    """

    def __init__(self, combiner: Callable[..., Any] | str, *, centralised: bool = False) -> None:
        if not is_user_code(combiner):
            raise InputError(f"combiner is {combiner!r}; pass a function of {_SIGNATURE}")
        self.combiner, self.centralised = user_callable(combiner), flag("centralised", centralised)
        check_signature(self.combiner, 4, _SIGNATURE)
        # Messages and fingerprints are then about the user's code.
        self.__name__, self.__module__ = name_of(self.combiner), self.combiner.__module__

    def __call__(
        self, estimate: Tensor, error_covariance: Tensor, power: Tensor, serving: Tensor
    ) -> Tensor:
        """Call the combiner on copies of these, and check what it returns."""
        combiner, dtype = placed_for(self.combiner, power)
        matrices = (x.to(dtype.to_complex(), copy=True) for x in (estimate, error_covariance))
        mask = serving.to(dtype if serving.is_floating_point() else torch.bool, copy=True)
        returned = call_user_code(combiner, *matrices, power.to(dtype, copy=True), mask)
        what = f"the combiner {self.__name__}"
        vectors = tensors.as_tensor(f"the result of {what}", returned, complex_too=True)
        if vectors.shape != estimate.shape:
            raise InputError(
                f"{what} gave shape {tuple(vectors.shape)}; it must give that of the estimates, "
                f"(drops, realisations, aps, antennas, users) = {tuple(estimate.shape)}"
            )
        vectors = vectors.to(estimate).where(serving[:, None, :, None] > 0, 0)
        if not vectors.isfinite().all():
            raise InputError(f"{what} gave NaN or infinity at a serving AP; avoid dividing by zero")
        return vectors

    def __repr__(self) -> str:
        return f"Receiver({self.__name__}, centralised={self.centralised})"


def valid_receiver(value: Any) -> Receiver:
    """Return the `Receiver` that an object or an import path stands for."""
    receiver = user_callable(value)
    if not isinstance(receiver, Receiver):
        name = name_of(receiver)
        raise InputError(
            f"receiver={name} does not say whether it is centralised; give "
            f"cfgpu.Receiver({name}, centralised=True) or False, or the import path of that"
        )
    return receiver


def scheme_of(receiver: Receiver, link: str) -> Scheme:
    """The receiver or the precoder. A search models it by MMSE of the same kind."""
    working_bytes = partial(_working_bytes, receiver)
    if not receiver.centralised:
        build = local_mmse.receiver_from if link == "uplink" else local_mmse.precoder_from
        scheme = build(False, partial(_local_moments, receiver), working_bytes, True)
        return replace(scheme, dual="local_mmse")
    if link == "uplink":
        at_power, linearised = partial(_at_power, receiver), partial(_linearised, receiver)
        return replace(
            uplink_scheme(at_power, linearised, working_bytes, sampled=True), dual="mmse"
        )
    given = partial(p_mmse_downlink.at_power, partial(_for_precoding, receiver))
    return centralised_scheme(
        partial(_beams, receiver), working_bytes, sampled=True, at_power=given
    )


def _batches(
    receiver: Receiver, channel: Channel, power: Tensor
) -> Iterator[tuple[Batch, Batch, Batch]]:
    """Yield each batch's combiners, estimates, and means of the channels given the draw."""
    first_drop = int(channel.drops.index[0])

    def combine(estimate: Batch, batch: int) -> Batch:
        with seeded(channel.seed, first_drop, batch):
            return receiver(estimate, channel.error_covariance, power, channel.mask)

    for batch, (estimate, mean) in enumerate(channel.draws().batches()):
        if batch == 0 and not receiver.centralised:
            _check_is_local(receiver, partial(combine, batch=0), estimate)
        yield combine(estimate, batch), estimate, mean


@torch.no_grad()
def _check_is_local(receiver: Receiver, combine: Callable[[Batch], Batch], estimate: Batch) -> None:
    """Change every other AP's estimates. The local bound is wrong if the rest notice that."""
    changed = estimate.clone()
    changed[:, :, 1::2] = 0.5 * estimate[:, :, 1::2].roll(1, 1)
    before, after = (combine(values)[:, :, ::2] for values in (estimate, changed))
    if ((after - before).abs() > 1e-3 * before.abs().amax((1, 3), keepdim=True)).any():
        raise InputError(
            f"the combiner {receiver.__name__} uses other APs' estimates, so it is not local; give "
            "cfgpu.Receiver centralised=True"
        )


def _rate_sums(
    receiver: Receiver, channel: Channel, power: Tensor, for_control: bool
) -> p_mmse.RateSums:
    mask = channel.mask[:, None, :, None]
    noise_root = root(channel.error_and_noise(power[:, None, None]).squeeze(2))
    batches = (
        p_mmse.sums_of(combiner * mask, estimate, power, noise_root, for_control)
        for combiner, estimate, _ in _batches(receiver, channel, power)
    )
    return p_mmse.RateSums._make(summed(batches))


def _at_power(receiver: Receiver, channel: Channel, power: Tensor) -> OperatingPoint:
    power = power.double() * channel.heard
    rate = _rate_sums(receiver, channel, power, for_control=False).rate
    return OperatingPoint(power, (rate / channel.keys.realisations).expm1())


def _linearised(receiver: Receiver, channel: Channel) -> Callable[[Tensor], Coupling]:
    def coupling_at(power: Tensor) -> Coupling:
        power = power.double() * channel.heard
        sums = _rate_sums(receiver, channel, power, for_control=True)
        return p_mmse.coupling_from(channel, power, sums)

    return coupling_at


def _for_precoding(receiver: Receiver, channel: Channel) -> Iterator[tuple[Batch, Batch]]:
    is_on = channel.served(channel.heard[:, None])[:, None, :, None]
    for combiner, _, mean in _batches(receiver, channel, channel.heard.double()):
        yield combiner * is_on, mean


def _beams(receiver: Receiver, channel: Channel) -> Beams:
    return p_mmse_downlink.beams_in_batches(channel.draws(), _for_precoding(receiver, channel))


def _local_moments(receiver: Receiver, channel: Channel, counted: Tensor, _: Tensor) -> Moments:
    batches = _batches(receiver, channel, counted[:, 0])  # every AP counts the same powers
    sums = summed(local_mmse.sums_of(combiner, mean) for combiner, _, mean in batches)
    return local_mmse.moments_from(channel.draws(), sums, channel.partners, own_and_shared(channel))


def _working_bytes(receiver: Receiver, channel: Channel) -> float:
    """Allow for a few matrices over all antennas in each realisation, or over each AP's."""
    _, aps, users = channel.drops.gain.shape
    antennas = channel.system.antennas
    matrices = (
        (aps * antennas + users) ** 2 if receiver.centralised else aps * (antennas + users) ** 2
    )
    return deterministic_equivalent.moments_bytes(channel) + 16 * BATCH * 4 * matrices
