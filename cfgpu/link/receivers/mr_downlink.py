"""Conjugate beamforming, with a power limit at each AP (book, eq. 6.26 to 6.28).

With ρ[m,k] the power that AP m spends on user k, over the noise, the hardening bound is

                                N (Σ_m sqrt(ρ[m,k] γ[m,k]))²
    SINR[k] = ------------------------------------------------------------------------
              N Σ_{j≠k} S[k,j] (Σ_m sqrt(ρ[m,j] γ[m,k]))² + Σ_m β[m,k] Σ_j ρ[m,j] + 1
"""

from dataclasses import replace

from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, TRITON, operation
from cfgpu.backends.gpu import TritonKernel
from cfgpu.link.fading.rayleigh import Rayleigh, empty_totals, or_empty, served_totals
from cfgpu.link.power.downlink import (
    Downlink,
    Shares,
    beamformed,
    downlink_scheme,
    spent_shares,
    terms_from,
)
from cfgpu.link.power.duality import LocalPrecoders
from cfgpu.link.power.rules import downlink_shares
from cfgpu.link.receivers import mr, mr_correlated
from cfgpu.link.receivers.distributed import for_partners
from cfgpu.link.receivers.kernels import mr_downlink_numba
from cfgpu.link.scheme import OperatingPoint
from cfgpu.link.supported import SERVED_RAYLEIGH
from cfgpu.numerics import linalg
from cfgpu.numerics.safe_math import safe_sqrt

_HARD_MASKS = SERVED_RAYLEIGH - {"soft_serving"}
_DOWNLINK = TritonKernel("cfgpu.link.receivers.kernels.mr_triton", "downlink", spilled_bytes=512)


def working_bytes(channel: Rayleigh) -> float:
    _, aps, users = channel.drops.gain.shape
    if at_shares.kernel_for(channel, None) is not None:
        return 4 * channel.drops.gain[0].nbytes
    return 8 * users * (24 * aps + 8 * users)


def _downlink(channel: Rayleigh) -> Downlink:
    system = channel.system
    ap_over_user_power = system.ap_power_w / system.data_power_w
    estimate_amplitude = safe_sqrt(ap_over_user_power * system.antennas * channel.variance)
    snr = ap_over_user_power * channel.snr

    def received(amplitude: Tensor) -> tuple[Tensor, Tensor]:
        beams = channel.co_pilot_products(
            estimate_amplitude, beamformed(channel, amplitude)
        ).square()
        signal = beams.diagonal(dim1=1, dim2=2)
        coherent = (channel.co_pilot * beams).sum(2)  # beams for the others on its pilot
        radiated = amplitude.square().sum(2)
        non_coherent = linalg.product(radiated[:, None], snr).squeeze(1)  # from every AP
        return signal, coherent + non_coherent

    def terms() -> LocalPrecoders:
        mean = for_partners(channel, estimate_amplitude.double()[:, :, None].expand(*snr.shape, -1))
        return terms_from(channel, mean, snr.double()[:, :, None])

    return Downlink(received, terms, lambda: snr.double()[:, :, None])


@operation
def at_shares(channel: Rayleigh, share: Shares | None) -> OperatingPoint:
    """The operating point at these shares of the APs' power, or else at those of `proportional`."""
    spent = (
        downlink_shares(channel, "proportional") if share is None else spent_shares(channel, share)
    )
    return _downlink(channel).spending(spent)


def _by_gains(rule: str, channel: Rayleigh) -> OperatingPoint:
    if channel.is_softly_served:  # the rule has applied the mask, which must not count twice
        return _downlink(channel).spending(downlink_shares(channel, rule))
    return at_shares(channel, None if rule == "proportional" else downlink_shares(channel, rule))


SCHEME = replace(
    downlink_scheme(_downlink, working_bytes, dual="mr_lsfd"),
    at_power=at_shares,
    by_gains=_by_gains,
    beyond_rayleigh=mr_correlated.PRECODER,
)


@at_shares.kernel(NUMBA, supports=_HARD_MASKS)
def _(channel: Rayleigh, share: Shares | None) -> OperatingPoint:
    gain, system, totals = channel.drops.gain, channel.system, empty_totals(channel)
    point = OperatingPoint(gain.new_empty(gain.shape), gain.new_empty(totals.shape[1:]))
    inputs = (
        channel.for_kernels(),
        system.ap_power_w / system.data_power_w,
        or_empty(share, gain, 3),
    )
    launch(mr_downlink_numba.at_power, len(gain), *inputs, *point, totals)
    channel.keep(totals)
    return point


@at_shares.kernel(TRITON, supports=_HARD_MASKS, when=lambda c, _: mr.fits_triton(c.drops.gain))
def _(channel: Rayleigh, share: Shares | None) -> OperatingPoint:
    gain, system = channel.drops.gain, channel.system
    point = OperatingPoint(gain.new_empty(gain.shape), gain.new_empty(len(gain), gain.shape[2]))
    variance = (channel.totals or served_totals(channel)).variance
    inputs = (
        or_empty(share, gain, 3),
        int(share is not None),
        system.ap_power_w / system.data_power_w,
    )
    mr.launch_triton(_DOWNLINK, channel, variance, *inputs, *point)
    return point
