"""From an assignment to each user's SINR and throughput."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from cfgpu.base import tensors
from cfgpu.base.backend import full_precision
from cfgpu.base.checks import InputError, number, one_of, valid_seed, whole_number
from cfgpu.base.memory import in_chunks, rows
from cfgpu.base.system import System, valid_system
from cfgpu.link import downlink
from cfgpu.link.estimation import Channel
from cfgpu.link.power import FRACTIONAL_EXPONENT, fractional_power, sum_rate_power
from cfgpu.link.receivers.registry import RECEIVERS, Receiver
from cfgpu.link.serving import serving_mask
from cfgpu.network.drops import Drops, check_scenario

LINKS = ("uplink", "downlink")
UPLINK_POWERS = ("max_min", "full", "fractional", "sum_rate")
REALISATIONS = 200


@dataclass(frozen=True, eq=False)
class Result:
    """What each user gets.

    Attributes:
        sinr: linear. For `mmse` receivers, the SINR that gives their mean spectral efficiency.
        throughput: in bit/s.
        power: η, the fraction of the data power. In the downlink, `ap_power` summed over APs.
        ap_power: in the downlink, the fraction of each AP's power that goes to each user.
    """

    sinr: Float[Tensor, "drops users"]
    throughput: Float[Tensor, "drops users"]
    power: Float[Tensor, "drops users"]
    ap_power: Float[Tensor, "drops aps users"] | None = None


@full_precision()
def evaluate(
    drops: Drops,
    pilots: Any,
    system: System,
    *,
    power: Any = "max_min",
    pilot_power: Any = None,
    serving: Any = None,
    receiver: str = "mr",
    link: str = "uplink",
    fractional_exponent: float = FRACTIONAL_EXPONENT,
    realisations: int = REALISATIONS,
    seed: int = 0,
) -> Result:
    """Evaluate an assignment. Differentiable in the gains, the powers and soft assignments.

    Args:
        pilots: (D, K) labels; (D, K, τ) rows on the simplex; or "oracle", for no contamination.
        power: "max_min", "full", "fractional", "sum_rate" or (D, K) fractions. In the downlink,
            "max_min", "proportional" (or "full", which is the same) or (D, M, K) fractions.
        pilot_power: (D, K) fractions of the maximum. By default, full power.
        serving: a (D, M, K) mask, or a rule of `serving_mask`. By default, every AP.
        receiver: "mr", "mr_lsfd", "local_mmse", "mmse", or one of the last three with "_partial".
        link: "uplink", or "downlink" with conjugate beamforming.
        realisations, seed: the draws of small-scale fading for the MMSE receivers.
    """
    check_scenario(drops, system)
    chosen = check_model(system, link, receiver, power if isinstance(power, str) else None)
    exponent = number("fractional_exponent", fractional_exponent)
    realisations, seed = whole_number("realisations", realisations), valid_seed(seed)
    gain, per_user = drops.gain, (len(drops), drops.users)
    assignment = _valid_pilots(pilots, drops, system)
    if chosen.sampled and assignment is not None and assignment.ndim == 3:
        raise InputError(f"receiver={receiver} needs hard labels; use mr or mr_lsfd with soft ones")
    if pilot_power is not None:
        pilot_power = tensors.fractions("pilot_power", pilot_power, per_user, "drops, users", gain)
    if not isinstance(power, str):
        power = _valid_power(power, gain, link)
    serving = valid_serving(serving, drops, assignment, system)
    per_nat = throughput_per_nat(system, link)

    def chunk(part: slice) -> Result:
        labels, fractions, mask = (
            rows(value, part) for value in (assignment, pilot_power, serving)
        )
        channel = Channel(drops[part], system, labels, fractions, mask, seed, realisations)
        if link == "downlink":
            share, sinr = downlink.serve(channel, rows(power, part))
            return Result(sinr, per_nat * sinr.log1p(), share.sum(1), share)
        fraction, sinr = uplink(channel, chosen, rows(power, part), exponent)
        return Result(sinr, per_nat * sinr.log1p(), fraction)

    plain = Channel(drops, system, assignment, pilot_power, serving)
    working = downlink.working_bytes if link == "downlink" else chosen.working_bytes
    return in_chunks(chunk, len(drops), working(plain), gain.device)


class SINR(nn.Module):
    """`evaluate(...).sinr` as a module. Keywords given here are defaults for every call."""

    def __init__(self, system: System, **options: Any) -> None:
        super().__init__()
        self.system, self.options = valid_system(system), options

    def forward(self, drops: Drops | Tensor, pilots: Any, **options: Any) -> Tensor:
        """The (D, K) SINRs of drops, or of a (D, M, K) tensor of gains."""
        drops = drops if isinstance(drops, Drops) else Drops(drops)
        return evaluate(drops, pilots, self.system, **(self.options | options)).sinr


def throughput_per_nat(system: System, link: str = "uplink") -> float:
    """The factor on ln(1 + SINR) in: throughput = B · share · (1 − τ/τc) · log2(1 + SINR).

    The downlink has the share that the uplink leaves. With `uplink_share` = 1 each link is studied
    as though it had the whole block, as in the book.
    """
    share = system.uplink_share
    if link == "downlink" and share < 1:
        share = 1 - share
    data = share * (1 - system.pilots / system.coherence_samples)
    return system.bandwidth_hz * data / math.log(2)


def check_model(system: System, link: str, receiver: str, power: str | None) -> Receiver:
    """Refuse a combination that is not offered. `power` is None where fractions are given."""
    chosen = RECEIVERS[one_of("receiver", receiver, RECEIVERS)]
    if one_of("link", link, LINKS) == "downlink":
        if receiver != "mr":
            raise InputError(
                f"receiver={receiver} is for the uplink; link=downlink uses conjugate beamforming, "
                "so leave receiver=mr"
            )
        if power is not None:
            one_of("downlink power", power, downlink.DOWNLINK_POWERS)
        return chosen
    if system.uplink_share == 0:
        raise InputError("uplink_share=0 leaves the uplink nothing; raise it or use link=downlink")
    if power is not None and one_of("power", power, UPLINK_POWERS) not in chosen.powers:
        raise InputError(
            f"power={power} is not offered with receiver={receiver}; "
            f"set power to one of {', '.join(chosen.powers)}"
        )
    return chosen


def uplink(
    channel: Channel, receiver: Receiver, power: str | Tensor, exponent: float = FRACTIONAL_EXPONENT
) -> tuple[Tensor, Tensor]:
    """The data powers, given or chosen by name, and the SINRs."""
    if isinstance(power, Tensor):
        return receiver.at_power(channel, power)
    if power == "max_min":
        assert receiver.max_min is not None
        return receiver.max_min(channel)
    if power == "sum_rate":
        assert receiver.coupling is not None
        coupling = receiver.coupling(channel)
        fraction = sum_rate_power(coupling)
        return fraction, coupling.sinr(fraction)
    if power == "fractional":
        return receiver.at_power(channel, fractional_power(channel, exponent))
    return receiver.at_power(channel, torch.ones_like(channel.drops.gain[:, 0]))


def _valid_pilots(pilots: Any, drops: Drops, system: System) -> Tensor | None:
    if pilots is None or isinstance(pilots, str):
        if pilots != "oracle":
            raise InputError(
                f'pilots is {pilots!r}; pass the labels from cfgpu.assign, or "oracle" for no '
                "contamination"
            )
        return None
    if hasattr(pilots, "labels"):
        raise InputError("pilots is a Solution; pass its .labels, and its powers as keywords")
    given, shape = tensors.as_tensor("pilots", pilots), (len(drops), drops.users)
    if given.ndim < 3:
        return tensors.labels("pilots", given, shape, system.pilots, drops.gain)
    axes = "drops, users, pilots"
    soft = tensors.fractions("pilots", given, (*shape, system.pilots), axes, drops.gain)
    sums = soft.detach().sum(-1)
    on_simplex = (sums - 1).abs() <= 10 * tensors.RANGE_SLACK
    tensors.refuse_unless(on_simplex, "the sum of pilots", sums, "soft rows must sum to 1")
    return soft


def _valid_power(power: Any, gain: Tensor, link: str) -> Tensor:
    if link == "uplink":
        return tensors.fractions("power", power, (len(gain), gain.shape[2]), "drops, users", gain)
    share = tensors.fractions("power", power, gain.shape, "drops, aps, users", gain)
    used = share.detach().sum(2)
    fix = "an AP's fractions must sum to at most 1"
    tensors.refuse_unless(used <= 1 + tensors.RANGE_SLACK, "the sum of power", used, fix)
    return share


def valid_serving(
    serving: Any, drops: Drops, pilots: Tensor | None, system: System
) -> Tensor | None:
    """The mask from a mask or a rule; None where every AP serves every user."""
    if serving is None or (isinstance(serving, str) and serving == "all"):
        return None
    if not isinstance(serving, str | int):
        return tensors.mask("serving", serving, drops.gain.shape, "drops, aps, users", drops.gain)
    if pilots is not None and pilots.ndim == 3:
        pilots = pilots.argmax(-1)
    return serving_mask(serving, drops, "oracle" if pilots is None else pilots, system)
