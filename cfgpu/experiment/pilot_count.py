"""How many pilots: more of them mean less contamination, and fewer samples for data."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch

from cfgpu.base.checks import InputError, one_of
from cfgpu.base.system import System
from cfgpu.experiment.best import BestPilots, best_of
from cfgpu.experiment.statistics import Sample, bootstrap
from cfgpu.link.evaluation import evaluate
from cfgpu.methods.registry import ORACLE
from cfgpu.methods.solving import assign
from cfgpu.network.drops import Drops, check_scenario

_METRICS = ("likely95", "mean")


@torch.no_grad()
def best_pilots(
    method: Any,
    drops: Drops,
    system: System,
    *,
    candidates: Iterable[int] | None = None,
    metric: str = "likely95",
    power: str = "max_min",
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    **model: Any,
) -> BestPilots:
    """Find the τ at which a method does best on these drops, with its uncertainty.

    Args:
        candidates: the τ to try, in place of the system's own. By default 1 to K.
        metric: the "likely95" or the "mean" throughput.
        options: the method's.
        model: further keywords of `evaluate`, such as `receiver`.
    """
    check_scenario(drops, system)
    which = _METRICS.index(one_of("metric", metric, _METRICS))
    if candidates is None:
        candidates = range(1, min(drops.users + 1, system.coherence_samples))
    systems = [replace(system, pilots=count) for count in candidates]
    if not systems:
        raise InputError("candidates is empty; give the numbers of pilots to try")
    samples = []
    for trial in systems:
        pilots = method
        if method != ORACLE:
            pilots = assign(method, drops, trial, seed=seed, power=power, **(options or {}))
        result = evaluate(drops, pilots, trial, power=power, seed=seed, **model)
        samples.append(Sample(result.throughput.cpu().numpy()))
    estimates = zip(systems, bootstrap(samples), strict=True)
    return best_of({trial.pilots: both[which] for trial, both in estimates})
