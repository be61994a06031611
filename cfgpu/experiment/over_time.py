"""What a sweep stores when its drops are tracks: each step's results, and their means over time."""

from collections import defaultdict

import torch
from torch import Tensor

from cfgpu.assignment.method import is_oracle
from cfgpu.assignment.starts import NEWCOMER
from cfgpu.backends.cpu import working_clock
from cfgpu.backends.threads import synchronize
from cfgpu.core.tensors import valid_device
from cfgpu.experiment.entries import MetricEntry
from cfgpu.experiment.plan import Job, Plan
from cfgpu.following.follow import Follower
from cfgpu.metrics.measure import outcome_of
from cfgpu.store.run import OVER_TIME

_MEANS = ("sinr", "throughput", "power", "nmse")


def followed_blocks(plan: Plan, job: Job, first: int, count: int) -> dict[str, dict[str, Tensor]]:
    """Follow some tracks. Return the results and each metric's values, by their subfolders."""
    scenario, device = job.scenario, valid_device(plan.config["device"])
    assert scenario.movement is not None
    began, users = working_clock(), scenario.network.users
    tracks = scenario.movement.draw(count, scenario.seed, first, device, plan.dtype)
    rates = torch.full((count, len(tracks), users), torch.nan, dtype=plan.dtype, device=device)
    labels = torch.full_like(rates, NEWCOMER, dtype=torch.int32)
    counts = {name: labels.new_zeros(count, len(tracks)) for name in ("pilot_changes", "handovers")}
    means: dict[str | MetricEntry, _Mean] = defaultdict(lambda: _Mean(users))

    steps = Follower(job.solver, scenario.following).steps(tracks, scenario.problem)
    for time, step in enumerate(steps):
        if step is None:
            continue
        rates[:, time, step.users] = step.result.throughput
        if not is_oracle(step.solution.labels):
            labels[:, time, step.users] = step.solution.labels.int()
        for name in _MEANS:
            means[name].add(getattr(step.result, name), step.users)
        outcome = outcome_of(step.problem, step.solution, step.result, plan.constants)
        for name, values in counts.items():
            values[:, time] = getattr(step, name)
        for entry in plan.metrics:
            if entry.source not in counts:
                means[entry].add(entry.metric.function(outcome), step.users)
    synchronize(device)

    index = torch.arange(first, first + count, device=device)
    seconds = torch.full((count,), (working_clock() - began) / count)
    stored = {name: means[name].value.to(plan.dtype) for name in _MEANS}
    stored |= {"index": index, "seconds": seconds, "peak_bytes": seconds * torch.nan}
    series = counts | {"throughput": rates}
    if not is_oracle(job.entry.name):
        stored["pilot"], series["pilot"] = labels[:, 0], labels
    blocks = {"": stored | {name + OVER_TIME: values for name, values in series.items()}}
    user_seconds = rates[:, 1:].isfinite().sum((1, 2)).double() * tracks.step_s
    for entry in plan.metrics:
        is_count = entry.source in counts
        value = counts[entry.source].sum(1) / user_seconds if is_count else means[entry].value
        blocks[entry.folder] = {"index": index, "value": value}
    return blocks


class _Mean:
    """The mean over time of (D,) values, or of (D, K) values over the steps of each user's stay."""

    def __init__(self, users: int) -> None:
        self._users, self._sums = users, list[Tensor]()

    def add(self, values: Tensor, users: Tensor) -> None:
        if not self._sums:
            shape = (2, len(values), *[self._users] * (values.ndim - 1))
            self._sums = list(values.new_zeros(shape, dtype=torch.float64))
        where = (..., users) if values.ndim == 2 else ...
        self._sums[0][where] += values.nan_to_num(posinf=torch.inf, neginf=-torch.inf)
        self._sums[1][where] += ~values.isnan()

    @property
    def value(self) -> Tensor:
        return self._sums[0] / self._sums[1]
