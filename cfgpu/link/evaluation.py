"""From an assignment to each user's SINR and throughput."""

import warnings
from dataclasses import dataclass
from typing import Any, Unpack

from jaxtyping import Float, Shaped
from torch import Tensor, nn

from cfgpu.backends.precision import full_precision
from cfgpu.core import tensors
from cfgpu.core.checks import InputError, valid_seed, whole_number
from cfgpu.core.keywords import LinkKeywords, SinrKeywords
from cfgpu.core.system import System, valid_system
from cfgpu.link.ap_selection.rules import SERVING_RULES, warn_of_unserved_users
from cfgpu.link.ap_selection.search import searched_mask
from cfgpu.link.fading.channel import Channel, mask_of
from cfgpu.link.keys import link_keys, shows_link_keywords
from cfgpu.link.link import Link
from cfgpu.link.objectives import Objective
from cfgpu.link.scheme import Bounded
from cfgpu.link.user_rule import is_user_rule
from cfgpu.network.drops import Drops, check_drops

ORACLE = "oracle"
_MAY_LEAVE_UNSERVED = ("strongest_users", "competitive")
# `evaluate` fills in every field. A Result that a user builds may leave some out.
_NOT_GIVEN: Any = None


@dataclass(frozen=True, eq=False)
class Result:
    """What `evaluate` returns for each of D drops and K users, in the drops' dtype and device.

    Attributes:
        sinr: (D, K) linear SINRs. For `mmse`, `mmse_partial` and `rzf_partial` in the uplink, it is
            the SINR that gives their mean spectral efficiency over the fading.
        throughput: (D, K) throughputs in bit/s.
        power: (D, K) data powers η, as fractions of the maximum. In the downlink, it is `ap_power`
            summed over the APs.
        ap_power: in the downlink, (D, M, K) fractions of each AP's power that go to each user. In
            the uplink, None.
        spectral_efficiency: (D, K) throughputs over the bandwidth, in bit/s/Hz.
        nmse: (D, K) normalised mean squared errors of the channel estimates, Σ tr C / Σ tr R over
            the serving APs. They are linear, from 0 to 1.
        serving: the (D, M, K) mask that was used. It is boolean, unless it was given as a soft one.
        bound: (D,) a linear SINR that no powers can give at once to all the users who are heard.
            It is None unless the power rule proves one, as "max_min" does under most schemes.

    Examples:
        >>> import cfgpu
        >>> drops = cfgpu.sample_drops(3, aps=20, users=8)
        >>> result = cfgpu.evaluate(drops, "oracle", cfgpu.System(), link="downlink", power="full")
        >>> result.throughput.shape, result.ap_power.shape
        (torch.Size([3, 8]), torch.Size([3, 20, 8]))
    """

    sinr: Float[Tensor, "drops users"]
    throughput: Float[Tensor, "drops users"]
    power: Float[Tensor, "drops users"]
    ap_power: Float[Tensor, "drops aps users"] | None = None
    spectral_efficiency: Float[Tensor, "drops users"] = _NOT_GIVEN
    nmse: Float[Tensor, "drops users"] = _NOT_GIVEN
    serving: Shaped[Tensor, "drops aps users"] = _NOT_GIVEN
    bound: Float[Tensor, "drops"] | None = None


@shows_link_keywords
@full_precision()
def evaluate(
    drops: Drops,
    pilots: Any,
    system: System,
    *,
    seed: int = 0,
    objective: Any = "sum_rate",
    **keywords: Unpack[LinkKeywords],
) -> Result:
    """Compute each user's SINR and throughput under a pilot assignment.

    By default this is the uplink with maximum-ratio combining and max-min power control, under the
    use-and-then-forget bound (Demir, Björnson and Sanguinetti 2021, corollary 5.6). With B the
    bandwidth, τc the coherence block and `share` the link's share of its data samples (eq. 5.4):

        throughput = B · share · (1 − τ/τc) · log2(1 + SINR)

    The result is differentiable in the gains, the powers, soft assignments, soft serving masks and
    the parameters of your own rules.

    Args:
        drops: D networks of M APs and K users.
        pilots: (D, K) labels from 0 to τ − 1; a soft assignment, (D, K, τ) with rows that sum to 1;
            or "oracle", for no pilot contamination.
        system: the radio's parameters.
        seed: the seed of the small-scale fading, which the MMSE and RZF receivers draw.
        objective: what `serving="search"` maximises, as in `solve`. Nothing else reads it.
        **keywords: the link, such as `receiver`, `power`, `serving`, `fading` and `link`.
            `LinkKeywords` lists them all.

    Returns:
        A `Result`, with (D, K) linear SINRs, throughputs in bit/s, powers and estimation errors.

    Examples:
        >>> import cfgpu
        >>> drops, system = cfgpu.sample_drops(3, aps=20, users=8), cfgpu.System(pilots=4)
        >>> pilots = cfgpu.assign("random", drops, system)
        >>> result = cfgpu.evaluate(drops, pilots, system, receiver="mr_lsfd", power="full")
        >>> result.sinr.shape
        torch.Size([3, 8])
    """
    check_drops(drops, system)
    link = Link.build(link_keys(keywords), drops, system, valid_seed(seed))
    return result_of(link, drops, pilots, system, objective_for(link, objective, drops))


def result_of(
    link: Link, drops: Drops, pilots: Any, system: System, objective: Objective
) -> Result:
    """`evaluate`, for a link that is built already."""
    link.check_has_samples(system)
    if link.wants_pilot_power:
        raise InputError(
            "evaluate chooses no pilot powers; pass the pilot_power that optimize_pilot_power found"
        )

    def measured(channel: Channel) -> tuple[Bounded, Tensor, Tensor | None]:
        return link.bounded_point_of(channel), channel.nmse(), channel.serving

    labels = _valid_pilots(pilots, drops, system)
    link = _decided(link, drops, system, labels, objective)
    ((power, sinr), bound), nmse, serving = link.in_chunks(measured, drops, system, labels)
    if isinstance(link.keys.serving, Tensor) or link.keys.serving in _MAY_LEAVE_UNSERVED:
        warn_of_unserved_users(serving, drops.gain, stacklevel=4)
    throughput, by_link = link.throughput(sinr, system), power.ndim == 3
    return Result(
        sinr,
        throughput,
        power=power.sum(1) if by_link else power,
        ap_power=power if by_link else None,
        spectral_efficiency=throughput / system.bandwidth_hz,
        nmse=nmse,
        serving=mask_of(serving, drops.gain),
        bound=bound,
    )


@shows_link_keywords
@full_precision()
def serving_mask(
    rule: Any, drops: Drops, pilots: Any, system: System, **keywords: Unpack[SinrKeywords]
) -> Shaped[Tensor, "drops aps users"]:
    """Compute which APs serve which users under a rule of AP selection.

    Args:
        rule: one of these, or your own rule, as in `evaluate`.

            - "all": every AP.
            - a number n: each user's n strongest APs. "strongest" is ten.
            - "dcc", or "book": each user's strongest AP, and each AP where it is the strongest on
                its pilot (Demir, Björnson and Sanguinetti 2021).
            - "gain_share", "power_share": the APs that give a user `serving_share` of its gain, or
                of its downlink amplitude.
            - "threshold": those within `serving_threshold_db` of its strongest.
            - "strongest_users": each AP's `ap_load` strongest users. Some may be left unserved.
            - "competitive": the same, except that a user keeps its last AP.
            - "search": the best found for the link and `objective`, within any `ap_load`.
        drops: D networks of M APs and K users.
        pilots: (D, K) labels or "oracle", for the rules that read them.
        system: the radio's parameters.
        **keywords: those of `evaluate`, such as `ap_load`.

    Returns:
        A boolean (D, M, K) mask that is true where AP m serves user k. It can be passed as
            `serving=`. Your own rule may give a soft one.

    Examples:
        >>> import cfgpu
        >>> drops = cfgpu.sample_drops(3, aps=20, users=4)
        >>> mask = cfgpu.serving_mask(5, drops, "oracle", cfgpu.System())
        >>> mask.shape
        torch.Size([3, 20, 4])
        >>> mask[0].sum(0).tolist()
        [5, 5, 5, 5]
    """
    check_drops(drops, system)
    if rule is None:
        raise InputError(f"serving is missing; choose from {', '.join(SERVING_RULES)}")
    if not isinstance(rule, str) and not is_user_rule(rule):
        rule = whole_number("serving", rule)
    given: dict[str, Any] = dict(keywords)
    if given.get("serving") is not None:
        raise InputError("serving_mask takes the rule as its first argument; leave serving= out")
    seed, objective = valid_seed(given.pop("seed", 0)), given.pop("objective", None)
    link = Link.build(link_keys(given | {"serving": rule}), drops, system, seed)
    labels = None
    if link.has_user_rules or link.has_unmodelled_serving or link.keys.serving == "dcc":
        labels = _valid_pilots(pilots, drops, system)
    return mask_for(link, drops, system, labels, objective_for(link, objective, drops)).clone()


def mask_for(
    link: Link, drops: Drops, system: System, labels: Tensor | None, objective: Objective
) -> Shaped[Tensor, "drops aps users"]:
    return _decided(link, drops, system, labels, objective).channel(drops, system, labels).mask


class SINR(nn.Module):
    """`evaluate(...).sinr` as a torch module, for use in a model or a loss. It has no weights.

    Args:
        system: the radio's parameters.
        **options: the keywords of `evaluate`, as defaults for every call.

    Attributes:
        system: the system that was given.
        options: the defaults that were given.

    Examples:
        >>> import cfgpu
        >>> import torch
        >>> sinr = cfgpu.SINR(cfgpu.System(pilots=4), power="full")
        >>> gain = cfgpu.sample_drops(3, aps=20, users=8).gain
        >>> logits = torch.zeros(3, 8, 4, requires_grad=True)
        >>> sinr(gain, logits.softmax(-1)).log1p().sum().backward()
        >>> logits.grad.shape
        torch.Size([3, 8, 4])
    """

    def __init__(self, system: System, **options: Unpack[SinrKeywords]) -> None:
        super().__init__()
        self.system, self.options = valid_system(system), options

    def forward(
        self, drops: Drops | Tensor, pilots: Any, **options: Unpack[SinrKeywords]
    ) -> Tensor:
        """Compute each user's SINR.

        Args:
            drops: a `Drops`, or a (D, M, K) tensor of linear gains.
            pilots: (D, K) labels, a (D, K, τ) soft assignment or "oracle", as in `evaluate`.
            **options: keywords that replace the module's defaults for this call.

        Returns:
            (D, K) linear SINRs.
        """
        drops = drops if isinstance(drops, Drops) else Drops(drops)
        return evaluate(drops, pilots, self.system, **(self.options | options)).sinr


def objective_for(link: Link, objective: Any, drops: Drops) -> Objective:
    """Check the `objective` of a function that runs no method."""
    checked = (
        Objective() if objective is None else Objective().changed(drops.gain, objective=objective)
    )
    if not checked.is_sum_rate and not link.keys.is_named("serving", "search"):
        warnings.warn(
            "objective changes nothing here; it is for serving=search. To optimise the powers for "
            "it, set power to max_min, sum_rate or log_rate",
            stacklevel=4,
        )
    return checked


def _decided(
    link: Link, drops: Drops, system: System, labels: Tensor | None, objective: Objective
) -> Link:
    """Run what is to run once for an assignment: the search for serving sets, and users' rules."""
    if link.keys.is_named("serving", "search"):
        link = link.with_serving(searched_mask(link, drops, system, labels, objective))
    return link.with_rules_applied(drops, system, labels)


def _valid_pilots(pilots: Any, drops: Drops, system: System) -> Tensor | None:
    if pilots is None or isinstance(pilots, str):
        if pilots != ORACLE:
            raise InputError(
                f'pilots is {pilots!r}; pass the labels from cfgpu.assign, or "oracle" for no '
                "contamination"
            )
        return None
    if hasattr(pilots, "labels"):
        raise InputError("pilots is a Solution; pass its .labels, and its powers as keywords")
    values, shape = tensors.as_tensor("pilots", pilots), (len(drops), drops.users)
    if values.ndim < 3:
        return tensors.labels("pilots", values, shape, system.pilots, drops.gain)
    axes = "drops, users, pilots"
    soft = tensors.fractions("pilots", values, (*shape, system.pilots), axes, drops.gain)
    sums = soft.detach().sum(-1)
    on_simplex = (sums - 1).abs() <= 10 * tensors.RANGE_SLACK
    tensors.refuse_unless(on_simplex, "the sum of pilots", sums, "soft rows must sum to 1")
    return soft
