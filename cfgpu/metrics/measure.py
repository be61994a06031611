"""`measure`, the metrics of rates and estimates, and the registry of all built-in metrics."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.assignment.method import is_oracle
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.solution import Solution
from cfgpu.assignment.solve import evaluate_solution
from cfgpu.core import tensors
from cfgpu.core.checks import InputError, one_of, valid_seed
from cfgpu.core.keywords import MeasureKeywords
from cfgpu.core.registry import Registry, is_user_code, user_callable
from cfgpu.core.system import System
from cfgpu.link.evaluation import Result, objective_for
from cfgpu.link.keys import link_keys, shows_link_keywords
from cfgpu.link.link import Link
from cfgpu.metrics import costs
from cfgpu.metrics.keys import MetricKeys
from cfgpu.metrics.metric import Metric, Outcome, as_metric
from cfgpu.network.drops import Drops, check_drops


def nmse(outcome: Outcome) -> Float[Tensor, "drops users"]:
    return outcome.result.nmse


def min_rate(outcome: Outcome) -> Float[Tensor, "drops"]:
    return outcome.result.throughput.amin(1)


def sum_rate(outcome: Outcome) -> Float[Tensor, "drops"]:
    return outcome.result.throughput.sum(1)


def outage(outcome: Outcome) -> Float[Tensor, "drops"]:
    """The share of a drop's users who get less than their targets."""
    rate_mbps = outcome.result.throughput / 1e6
    listed = outcome.constants.targets_mbps(outcome.drops.users)
    targets = torch.tensor(listed, dtype=rate_mbps.dtype).to(rate_mbps.device)
    return (rate_mbps < targets).double().mean(1)


_POWER_MODEL = (
    "amplifier_efficiency",
    "antenna_circuit_w",
    "fronthaul_fixed_w",
    "fronthaul_w_per_gbps",
)
METRICS = Registry(
    "metric",
    {
        "nmse": Metric(nmse, "NMSE", needs_serving=True),
        "min_rate": Metric(min_rate, "Least rate in a drop", "bit/s"),
        "sum_rate": Metric(sum_rate, "Sum rate", "bit/s"),
        "outage": Metric(outage, "Share of users in outage", constants=("target_mbps",)),
        "energy_efficiency": Metric(
            costs.energy_efficiency, "Energy efficiency", "Mbit/J", _POWER_MODEL, needs_serving=True
        ),
        "fronthaul": Metric(
            costs.fronthaul, "Fronthaul load", "scalars per block", needs_serving=True
        ),
        "fronthaul_statistics": Metric(
            costs.fronthaul_statistics,
            "Fronthaul for LSFD",
            "scalars per update",
            needs_serving=True,
        ),
        "multiplications": Metric(
            costs.multiplications, "Multiplications per block", needs_serving=True
        ),
    },
    adopt=as_metric,
)
# The fields of a `Solution` that a run stores as they are.
REPORTED = ("objective", "bound", "proved", "fell_back", "pilot_power")


def metric_with(name: Any, options: Mapping[str, Any]) -> Metric:
    """Return a metric with options: keywords of a user's, or the constants of a built-in one."""
    if is_user_code(name):
        return as_metric(user_callable(name), **options)
    metric = METRICS.resolve(name)
    for option in options:
        one_of(f"option of {name}", option, metric.constants)

    def function(outcome: Outcome) -> Tensor:
        return metric.function(replace(outcome, constants=replace(outcome.constants, **options)))

    kept = tuple(key for key in metric.constants if key not in options)
    return replace(metric, function=function, constants=kept)


@shows_link_keywords
def measure(
    metric: Any,
    drops: Drops,
    pilots: Any,
    system: System,
    *,
    seed: int = 0,
    objective: Any = "sum_rate",
    **keywords: Unpack[MeasureKeywords],
) -> Tensor:
    """Evaluate a pilot assignment, and compute one metric of it.

    Args:
        metric: a name from the list below; or your own callable `(drops, solution, result, system)`
            or its import path.
        drops: D networks of M APs and K users.
        pilots: (D, K) labels, a `Solution`, or "oracle".
        system: the radio's parameters.
        seed: the seed of the small-scale fading, as in `evaluate`.
        objective: what `serving="search"` maximises.
        **keywords: the link, such as `receiver` and `serving` (see `LinkKeywords`); `target_mbps`,
            for "outage"; and for "energy_efficiency", `amplifier_efficiency`, `antenna_circuit_w`,
            `fronthaul_fixed_w` and `fronthaul_w_per_gbps`.

    Returns:
        (D, K) values for "nmse", and (D,) values for the other built-in metrics.

            - "nmse": each user's normalised estimation error, linear.
            - "min_rate", "sum_rate": the least and the total throughput, in bit/s.
            - "outage": the share of the users who get less than their targets.
            - "energy_efficiency": the total throughput over the power consumed, in Mbit/J.
            - "fronthaul": complex scalars sent in each coherence block.
            - "fronthaul_statistics": complex scalars sent for LSFD when the statistics change.
            - "multiplications": complex multiplications in each coherence block.

    Examples:
        >>> import cfgpu
        >>> drops, system = cfgpu.sample_drops(2, aps=20, users=8), cfgpu.System(pilots=4)
        >>> pilots = cfgpu.assign("random", drops, system)
        >>> cfgpu.measure("fronthaul", drops, pilots, system, serving=5, power="full").tolist()
        [7840.0, 7840.0]
    """
    definition = METRICS.resolve(metric)
    check_drops(drops, system)
    constants = MetricKeys.picked_from(keywords)
    keys = link_keys({key: value for key, value in keywords.items() if key not in vars(constants)})
    link = Link.build(keys, drops, system, valid_seed(seed))
    problem = Problem(drops, system, link, objective_for(link, objective, drops))
    solution = pilots if isinstance(pilots, Solution) else Solution(pilots)
    if problem.link.wants_pilot_power and solution.pilot_power is None:
        raise InputError("measure chooses no pilot powers; pass what optimize_pilot_power found")
    result = evaluate_solution(problem, solution)
    return definition.function(outcome_of(problem, solution, result, constants))


def outcome_of(
    problem: Problem, solution: Solution, result: Result, constants: MetricKeys
) -> Outcome:
    """Collect what a metric needs from a solution and its evaluation."""
    reported = {name: getattr(solution, name) for name in REPORTED}
    if reported["pilot_power"] is None:
        reported["pilot_power"] = problem.link.keys.pilot_power
    return Outcome(
        drops=problem.drops,
        system=problem.system,
        link=problem.link,
        labels=_labels(problem, solution),
        serving=result.serving,
        result=result,
        constants=constants,
        reported={name: value for name, value in reported.items() if isinstance(value, Tensor)},
    )


def _labels(problem: Problem, solution: Solution) -> Tensor | None:
    if is_oracle(solution.labels):
        return None
    shape, gain = (len(problem.drops), problem.drops.users), problem.drops.gain
    return tensors.labels("pilots", solution.labels, shape, problem.system.pilots, gain)
