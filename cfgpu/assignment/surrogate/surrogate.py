"""The surrogate of a problem: a fast value of an assignment, and a model as a sum over groups.

`Surrogate` simplifies the problem. `group_model` then fixes the data powers at those of a given
assignment, and combines the receiver's SINR model with the utility that suits the objective.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.assignment.problem import Population, Problem, Value
from cfgpu.assignment.starts import Labels
from cfgpu.assignment.surrogate import simplified
from cfgpu.assignment.surrogate.group_model import Averaged, GroupModel, Model, is_large
from cfgpu.assignment.surrogate.receivers import GROUP_MODELS
from cfgpu.assignment.surrogate.utility import CommonSinr, tabulated
from cfgpu.backends.memory import in_chunks
from cfgpu.link.fading.channel import Channel
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.link import Link
from cfgpu.link.power.max_min import max_min, perron_weights, spread_weights
from cfgpu.link.receivers.deterministic_equivalent import without_accuracy_warning
from cfgpu.link.receivers.registry import MAXIMUM_RATIO
from cfgpu.network.drops import replace_unchecked
from cfgpu.network.uncertainty import plausible_gains
from cfgpu.numerics.groups import group_members, group_places
from cfgpu.numerics.rng import Stream

# Draws of uncertain gains: for a closed form, for other links, and a limit on draws × M × K.
_MANY_DRAWS, _FEW_DRAWS, _LINKS_OF_ALL_DRAWS = 32, 8, 2**22

# The Perron weights jump between near-critical users, so a model keeps this share of the last.
_WEIGHT_MEMORY = 0.5


class Surrogate:
    """A fast stand-in for a problem. It avoids sampling, and averages over uncertain gains.

    Attributes:
        draws: how many samples of the uncertain gains it averages over, or 1.
        is_the_problem: whether `value` is that of the problem itself.
        is_cheap: whether `value` is one evaluation of a closed form without matrices.
        is_exact_for_any_assignment: whether the SINR model is the same near every assignment.
        follows_the_assignment: whether the powers, the utilities or the serving sets depend on
            the assignment, so that a search must rebuild the model as it goes.
    """

    def __init__(self, problem: Problem) -> None:
        self.draws = _draw_count(problem)
        self._evaluated = simplified.without_sampling(_with_drawn_gains(problem, self.draws))
        self._modelled = simplified.with_group_model(self._evaluated)
        link, objective = self._modelled.link, self._modelled.objective
        self.is_the_problem = self._evaluated is problem
        self.is_cheap = self.draws == 1 and _is_closed_form(self._evaluated.link)
        self.is_exact_for_any_assignment = link.scheme.is_group_model_exact
        self.follows_the_assignment = (
            link.power.fixed is None or link.has_unmodelled_serving or not objective.is_sum_rate
        )

    def value(self, labels: Labels) -> Value:
        with without_accuracy_warning():
            return self._mean(self._evaluated.value(self._for_each_draw(labels)))

    def values(self, population: Population) -> Float[Tensor, "drops members"]:
        """The `value` of each member. Batching them is faster only if a value is cheap."""
        if self.is_cheap:
            return self._evaluated.values(population)
        return torch.stack([self.value(labels) for labels in population.unbind(1)], 1)

    def near(self, labels: Labels | None, last: Model | None = None) -> tuple[Model, Value | None]:
        """Return the model near these labels, and their value if that was computed on the way.

        None for the labels means no contamination. `last` is the model that this one replaces.
        """
        last = last.model if isinstance(last, Averaged) else last
        labels = None if labels is None else self._for_each_draw(labels)
        with without_accuracy_warning():
            model, sinr = group_model(self._modelled, labels, last, self._evaluated)
        value = None
        if sinr is not None and self._modelled is self._evaluated:
            value = self._mean(self._evaluated.value_at(sinr))
        return model if self.draws == 1 else Averaged(model, self.draws), value

    def _for_each_draw(self, labels: Labels) -> Labels:
        return labels if self.draws == 1 else labels.repeat_interleave(self.draws, dim=0)

    def _mean(self, values: Tensor) -> Value:
        return values if self.draws == 1 else values.view(-1, self.draws).mean(1)


def in_model_chunks(work: Callable[[slice], Tensor], problem: Problem) -> Tensor:
    """Apply `work` to chunks of the drops, small enough that their models fit in memory."""
    drops, draws = problem.drops, _draw_count(problem)
    link, per_user = problem.link, 24 * drops.users
    if simplified.as_mr_rayleigh(problem).link is link:
        if draws == 1 and problem.objective.is_sum_rate:  # needs no more than other methods
            return work(slice(None))
        per_link = 3 * drops.gain.dtype.itemsize
    else:
        is_white = link.fading is Rayleigh and link.keys.receiver in MAXIMUM_RATIO
        per_link = 96 + 64 * (1 if is_white else problem.system.antennas**2)
    needed = drops.users * (drops.aps * per_link + per_user)
    return in_chunks(work, len(drops), draws * needed, drops.gain.device)


def _draw_count(problem: Problem) -> int:
    if not problem.gain_error_db:
        return 1
    affordable = 2 * max(1, _LINKS_OF_ALL_DRAWS // (2 * problem.drops.aps * problem.drops.users))
    return min(_MANY_DRAWS if _is_closed_form(problem.link) else _FEW_DRAWS, affordable)


def _is_closed_form(link: Link) -> bool:
    return link.fading is Rayleigh and link.scheme.is_group_model_exact


def _with_drawn_gains(problem: Problem, draws: int) -> Problem:
    """Repeat each drop `draws` times, with gains drawn from what the true ones may be."""
    if draws == 1:
        return problem
    drops = problem.drops
    stream = Stream(problem.seed, drops.index, "belief")
    gain = plausible_gains(drops, problem.gain_error_db, stream, draws).flatten(0, 1)
    copies = problem[torch.arange(len(drops), device=gain.device).repeat_interleave(draws)]
    return replace(copies, drops=replace_unchecked(copies.drops, gain=gain), gain_error_db=0.0)


def group_model(
    problem: Problem,
    labels: Labels | None = None,
    last: GroupModel | None = None,
    evaluated: Problem | None = None,
) -> tuple[GroupModel, Tensor | None]:
    """Return the problem as a sum over groups near these labels, and their SINRs if computed.

    `last` is the model that this one replaces. `evaluated` is the problem that is approximated,
    if that has no group model.
    """
    link, channel = problem.link, problem.channel(labels)
    if problem.is_max_min:
        return _for_common_sinr(problem, channel, last)
    if evaluated is not None and evaluated.link.is_aged:  # a fast user's rate is worth less
        return _for_any_objective(problem, channel, evaluated)
    if link.power.fixed is not None and problem.objective.is_sum_rate:
        power = link.power.fixed(channel)
        # Unheard users send no data. Without these two settings they have no gain anyway.
        if channel.pilot_power is not None or channel.serving is not None:
            power = power * (channel.heard if power.ndim == 2 else channel.heard[:, None])
        return _model_of(channel, power, torch.ones_like(channel.snr[:, 0])), None
    if problem.objective.is_sum_rate:
        power, sinr = link.operating_point_of(channel)
        return _model_of(channel, power, torch.ones_like(sinr)), sinr
    return _for_any_objective(problem, channel, evaluated or problem)


def _for_any_objective(
    problem: Problem, channel: Channel, evaluated: Problem
) -> tuple[GroupModel, Tensor]:
    """Tabulate the utilities. They may have corners, so scale the rates to match the link's."""
    power, sinr = problem.link.operating_point_of(channel)
    link_sinr = (
        sinr
        if evaluated is problem
        else evaluated.with_rules_applied(channel.pilots).sinr(channel.pilots)
    )
    curves, slope = tabulated(evaluated, link_sinr)
    model = _model_of(channel, power, slope)
    nats, modelled = link_sinr.double().log1p(), _sinr_under(model, channel).double().log1p()
    unit = curves.unit * torch.where(nats > 0, modelled / nats, 1)
    return replace(model, utility=replace(curves, unit=unit)), sinr


def _for_common_sinr(
    problem: Problem, channel: Channel, last: GroupModel | None
) -> tuple[GroupModel, Tensor]:
    """The model under max-min power, where every objective rises with the common SINR."""
    scheme = problem.link.scheme
    if scheme.coupling is not None:
        coupling = scheme.coupling(channel)
        power, sinr = max_min(coupling)
    else:
        assert scheme.linearised is not None
        tuned_for, sinr = problem.link.operating_point_of(channel)
        coupling = scheme.linearised(channel)(tuned_for)
        power, _ = max_min(coupling)
    weights = (spread_weights if is_large(problem.drops.users) else perron_weights)(coupling, power)
    if last is not None:
        assert isinstance(last.utility, CommonSinr)
        weights = weights.lerp(last.utility.weights, _WEIGHT_MEMORY)
    utility = CommonSinr(weights)
    return replace(_model_of(channel, power, utility.slope(sinr)), utility=utility), sinr


def _model_of(channel: Channel, power: Tensor, slope: Tensor) -> GroupModel:
    if channel.is_softly_served:  # a group model needs a hard mask: keep each user's main APs
        mask = channel.mask
        channel = replace(channel, serving=mask > mask.amax(1, keepdim=True) / 2)
    return GROUP_MODELS[channel.keys.link, channel.keys.receiver](channel, power, slope)


def _sinr_under(model: GroupModel, channel: Channel) -> Float[Tensor, "drops users"]:
    members = group_members(channel.labels, channel.label_count)
    place = group_places(members, model.users)
    return model.outcome(members).sinr.flatten(1).gather(1, place)
