"""Simpler problems that stand in for a given one. Each function may return it unchanged."""

from dataclasses import replace
from typing import Any

from cfgpu.assignment.problem import Problem
from cfgpu.assignment.surrogate.receivers import GROUP_MODELS
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.fading.rician import RicianOfUnknownPhase
from cfgpu.link.link import Link
from cfgpu.link.objectives import Objective

_REALISATIONS = 32
# For a receiver with no deterministic equivalent: one that has, and ranks assignments similarly.
_SIMILAR_RECEIVER = {"rzf_partial": "mmse_partial"}


def without_ageing(problem: Problem) -> Problem:
    return problem.with_link(ageing=False) if problem.link.is_aged else problem


def as_mr_rayleigh(problem: Problem) -> Problem:
    """The sum rate of the maximum-ratio uplink, under Rayleigh fading, with every AP serving."""
    problem = without_ageing(problem)
    link, changes = problem.link, _power_changes(problem)
    if (link.keys.link, link.keys.receiver, link.fading) != ("uplink", "mr", Rayleigh):
        changes |= {"receiver": "mr", "link": "uplink", "fading": "rayleigh"}
    if not link.keys.is_named("serving", "all"):
        changes["serving"] = "all"
    if not problem.objective.is_sum_rate:
        problem = replace(problem, objective=Objective())
    return problem.with_link(**changes) if changes else problem


def provable(problem: Problem) -> Problem:
    """The nearest link under which a user's SINR at fixed powers depends on its group alone."""
    problem = without_ageing(problem)
    link, changes = problem.link, _power_changes(problem)
    if not link.scheme.is_group_model_exact:
        is_equally_weighted = link.keys.receiver == "mr"
        changes |= {"receiver": "mr" if is_equally_weighted else "mr_lsfd", "link": "uplink"}
    if link.has_unmodelled_serving:
        changes["serving"] = "all"
    if link.fading is RicianOfUnknownPhase:
        changes["known_phase"] = True
    if link.keys.is_named("serving", "dcc") and link.keys.is_named("power", "fractional"):
        changes["serving"] = "all"  # or else the powers would follow the assignment
    return problem.with_link(**changes) if changes else problem


def without_sampling(problem: Problem) -> Problem:
    """Use the deterministic equivalent, which is faster and has no noise for a search to fit.

    If there is none, use a few realisations with another seed than the evaluation's.
    """
    link = problem.link
    if not link.scheme.sampled:
        return problem
    receiver = _SIMILAR_RECEIVER.get(link.keys.receiver, link.keys.receiver)
    equivalent = link.direction.schemes.get(receiver, link.scheme).deterministic
    if equivalent is None or link.is_aged or issubclass(link.fading, equivalent.not_for):
        count = min(link.keys.realisations, _REALISATIONS)
        return problem.with_link(realisations=count, seed=problem.seed ^ 1)
    return problem.with_link(receiver=receiver, averaging="deterministic")


def with_group_model(problem: Problem) -> Problem:
    """Replace a link that has no group model by its dual uplink, or else by MR with LSFD."""
    if problem.link.is_aged:
        return with_group_model(without_sampling(without_ageing(problem)))
    link = problem.link
    has_one = (link.keys.link, link.keys.receiver) in GROUP_MODELS
    if has_one and (link.keys.link == "uplink" or _follows_gains(link)):
        return problem
    power = "max_min" if problem.is_max_min else "full"
    if link.keys.link == "uplink" and link.power.fixed is not None:
        power = link.keys.power
    dual = link.scheme.dual
    receiver = dual if ("uplink", dual) in GROUP_MODELS else "mr_lsfd"
    return without_sampling(problem.with_link(link="uplink", receiver=receiver, power=power))


def _follows_gains(link: Link) -> bool:
    return link.keys.is_named("power", "proportional") or link.keys.is_named("power", "full")


def _power_changes(problem: Problem) -> dict[str, Any]:
    """Replace by full power any rule but max-min and the uplink's built-in fixed ones."""
    keys, rule = problem.link.keys, problem.link.power
    is_fixed = rule.fixed is not None and keys.link == "uplink" and not callable(keys.power)
    return {} if is_fixed or problem.is_max_min else {"power": "full"}
