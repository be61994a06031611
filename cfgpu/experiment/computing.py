"""Compute a sweep's results and metrics, and time its methods.

`compute` runs the methods on new drops. `add_missing_metrics` adds a metric to drops that are
already stored: it draws them again and reuses their stored assignments.
"""

import itertools
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cfgpu.assignment.method import is_oracle
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.solution import Solution
from cfgpu.assignment.solve import evaluate_solution, solve_problem
from cfgpu.backends.cpu import working_clock
from cfgpu.backends.dispatch import use_backend
from cfgpu.backends.memory import chunk_size, each_chunk, peak_bytes
from cfgpu.backends.threads import synchronize, use_threads
from cfgpu.core.tensors import valid_device
from cfgpu.core.user_code import seeded
from cfgpu.experiment.entries import MetricEntry
from cfgpu.experiment.over_time import followed_blocks
from cfgpu.experiment.plan import Job, Plan, Task
from cfgpu.experiment.scenario import Scenario
from cfgpu.link.evaluation import ORACLE, Result
from cfgpu.metrics.measure import REPORTED, outcome_of
from cfgpu.metrics.metric import Outcome
from cfgpu.network.drops import Drops
from cfgpu.store.blocks import Arrays, Blocks, Writer, writing
from cfgpu.store.run import SERVING_BITS, load_run, packed_serving, unpacked_serving
from cfgpu.store.timings import machine_of, timing_path, write_timing

# Slow methods take fewer drops at a time, so that a crash loses only about this much work.
_SECONDS_PER_SAVE = 3.0
_FIRST_DROPS, _MAX_GROWTH = 4, 64
# A GPU takes about as long for this many drops as for a few.
_FIRST_DROPS_ON_GPU = 4096
_ROUND_DROPS = 250
_PER_USER = ("sinr", "throughput", "power", "nmse")
# The stored arrays that tell what a method returned.
_SOLUTION = (
    "pilot",
    "seconds",
    *REPORTED,
    SERVING_BITS,
    "serving_by_rule",
    "own_power",
    "ap_power",
)
# A rate that differs by more than this was computed with other serving sets or powers.
_RATE_TOLERANCE = 2e-3
_log = logging.getLogger(__name__)


def compute(plan: Plan, folder: Path, tasks: list[Task], progress: Callable[[int], object]) -> None:
    """Do the tasks in this process."""
    with _computing(plan) as writer:
        for point, point_tasks in itertools.groupby(tasks, key=lambda task: task.point):
            batch_sizes: dict[int, int] = {}
            for task in point_tasks:
                _compute_task(plan, folder, task, batch_sizes, writer, progress)
                for index in task.untimed:
                    _time_again(plan, folder, plan.jobs[point][index])
            writer.wait()


def _compute_task(
    plan: Plan,
    folder: Path,
    task: Task,
    batch_sizes: dict[int, int],
    writer: Writer,
    progress: Callable[[int], object],
) -> None:
    """Compute a task's drops, and update each method's entry in `batch_sizes` as it is timed."""
    scenario, device = plan.scenarios[task.point], valid_device(plan.config["device"])
    # Kept outside `chunk`, which runs again on fewer drops if memory runs out.
    reached = dict.fromkeys(task.methods, task.drops.start)

    def chunk(part: slice) -> None:
        numbers = task.drops[part]
        drops = scenario.draw(numbers.start, len(numbers), device, plan.dtype)
        for index in task.methods:
            job = plan.jobs[task.point][index]
            while (start := reached[index]) < numbers.stop:
                size = batch_sizes.get(index) or first_batch_size(job, device)
                batch = drops[start - numbers.start :][: plan.config["chunk"] or size]
                began = working_clock()
                # A method that uses the global random generators must not affect another.
                with seeded(scenario.seed, start):
                    if scenario.movement is not None:
                        blocks = followed_blocks(plan, job, start, len(batch))
                    else:
                        shared = _shared_solution(plan, folder, task.point, job, batch, writer)
                        blocks = _compute_blocks(plan, job, batch, start, shared)
                batch_sizes[index] = _next_batch_size(len(batch), working_clock() - began)
                for subfolder, block in blocks.items():
                    writer.store(folder / job.folder / subfolder, start, block)
                reached[index] += len(batch)
                progress(len(batch))

    for _ in each_chunk(chunk, len(task.drops), _chunk_size(plan, scenario, device)):
        pass


def _shared_solution(
    plan: Plan, folder: Path, point: int, job: Job, drops: Drops, writer: Writer
) -> tuple[Solution, float] | None:
    """Return the solution and its seconds, if an entry with the same method and aim stored them."""
    for other in plan.sharing_with(job, point):
        writer.wait()
        first = int(drops.index[0])
        arrays = Blocks(folder / other.folder).read(first + len(drops), _SOLUTION, first)
        if len(arrays.get("pilot", ())) < len(drops):
            continue
        # A method's powers are stored as the other link used them, and a proof may be of that link.
        if arrays.keys() & {"own_power", "ap_power"} or ("proved" in arrays and job.solver.link):
            return None
        if "serving_by_rule" in arrays:
            del arrays[SERVING_BITS]
        return _stored_solution(_as_tensors(arrays, drops), True), float(arrays["seconds"].sum())
    return None


def _compute_blocks(
    plan: Plan, job: Job, drops: Drops, first: int, shared: tuple[Solution, float] | None
) -> dict[str, dict[str, Tensor]]:
    """Return the results and each metric's values, by their subfolders in the job's folder."""
    peak = torch.full((len(drops),), torch.nan, dtype=torch.float32)
    if plan.config["measure_memory"] and first == 0:
        one = job.problem(drops[:1])
        peak[0] = one.drops.gain.nbytes + peak_bytes(
            lambda: evaluate_solution(one, solve_problem(job.solver, one))
        )
    problem = job.problem(drops)
    solution, seconds = shared or _solve_timed(job, problem)
    result = evaluate_solution(problem, solution)
    synchronize(drops.gain.device)  # so that the next batch size allows for the evaluation

    costs = {"seconds": torch.full_like(peak, seconds / len(drops)), "peak_bytes": peak}
    blocks = {"": _arrays_to_store(job, problem, solution, result) | costs}
    if plan.metrics:
        outcome = outcome_of(problem, solution, result, plan.constants)
        blocks |= {entry.folder: _metric_block(entry, outcome, first) for entry in plan.metrics}
    return blocks


def _solve_timed(job: Job, problem: Problem) -> tuple[Solution, float]:
    """Return the solution, and the seconds that it took."""
    synchronize(problem.drops.gain.device)
    began = working_clock()
    solution = solve_problem(job.solver, problem)
    synchronize(problem.drops.gain.device)
    return solution, working_clock() - began


def _time_again(plan: Plan, folder: Path, job: Job) -> None:
    """Time a method on the first drops, in a batch as large as a sweep would use."""
    scenario, device = job.scenario, valid_device(plan.config["device"])
    limit = min(scenario.drops, _chunk_size(plan, scenario, device))

    def timed(count: int) -> float:
        with seeded(scenario.seed, 0):
            if scenario.movement is not None:
                return float(followed_blocks(plan, job, 0, count)[""]["seconds"].sum())
            return _solve_timed(job, job.problem(scenario.draw(0, count, device, plan.dtype)))[1]

    count = min(limit, first_batch_size(job, device))
    seconds = timed(count)
    while (larger := min(limit, _next_batch_size(count, seconds))) >= 2 * count:
        count, seconds = larger, timed(larger)
    machine = machine_of(load_run(folder).config)  # not the plan's: a worker has fewer threads
    write_timing(timing_path(folder / job.folder, machine), seconds, count)


@contextmanager
def _computing(plan: Plan) -> Iterator[Writer]:
    """Set the plan's backend and threads, turn off gradients, and yield a writer."""
    with (
        use_backend(plan.config["backend"]),
        use_threads(plan.config["threads"]),
        torch.no_grad(),
        writing() as writer,
    ):
        yield writer


def _chunk_size(plan: Plan, scenario: Scenario, device: torch.device) -> int:
    aps, users = scenario.network.aps, scenario.network.users
    steps = scenario.record["time_steps"] or 0  # each takes as much memory as an AP
    return plan.config["chunk"] or drops_per_chunk(aps + steps, users, plan.dtype, device)


def drops_per_chunk(aps: int, users: int, dtype: torch.dtype, device: torch.device) -> int:
    """Return how many drops to hold in memory at once, rounded down if there are many."""
    size = chunk_size(2 * users * (aps + users) * dtype.itemsize, device)
    return size if size < _ROUND_DROPS else size - size % _ROUND_DROPS


def first_batch_size(job: Job, device: torch.device) -> int:
    """Return how many drops to give a method whose speed is not known yet."""
    may_be_slow = not job.solver.is_built_in or job.solver.method.proves
    return _FIRST_DROPS if device.type == "cpu" or may_be_slow else _FIRST_DROPS_ON_GPU


def _next_batch_size(count: int, seconds: float) -> int:
    """Return the size of the next batch, after `count` drops took `seconds`."""
    affordable = int(count * _SECONDS_PER_SAVE / max(seconds, 1e-6))
    return max(_FIRST_DROPS, min(affordable, _MAX_GROWTH * count))


def _arrays_to_store(
    job: Job, problem: Problem, solution: Solution, result: Result
) -> dict[str, Tensor]:
    """Return the results, and what is needed to evaluate them again without the method."""
    stored = {"index": problem.drops.index} | {name: getattr(result, name) for name in _PER_USER}
    for name in REPORTED:
        if (reported := getattr(solution, name)) is not None:
            stored[name] = torch.as_tensor(reported).clone()  # the method may reuse its tensor
    if not is_oracle(solution.labels):
        stored["pilot"] = solution.labels.int()
    keys = problem.link.keys
    is_by_rule = solution.serving is None and (
        callable(keys.serving) or keys.is_named("serving", "search")
    )
    if is_by_rule or solution.serving is not None or job.served_as is not None:
        stored[SERVING_BITS] = torch.from_numpy(packed_serving(result.serving.cpu().numpy()))
    if is_by_rule:  # for captions
        stored["serving_by_rule"] = torch.ones(len(problem.drops), dtype=torch.bool)
    if solution.power is not None and result.ap_power is not None:
        stored["ap_power"] = result.ap_power
    elif solution.power is not None and not problem.link.wants_pilot_power:
        stored["own_power"] = torch.ones(len(problem.drops), dtype=torch.bool)  # for captions
    return stored


def _metric_block(entry: MetricEntry, outcome: Outcome, first: int) -> dict[str, Tensor]:
    """Return a metric's values for the drops from `first` on."""
    if entry.metric.needs_serving and outcome.serving is None:
        shape = outcome.result.nmse.shape if entry.name == "nmse" else (len(outcome.drops),)
        return {"index": outcome.drops.index, "value": torch.full(shape, torch.nan)}
    with seeded(outcome.link.seed, first):
        return {"index": outcome.drops.index, "value": entry.metric.function(outcome).detach()}


def add_missing_metrics(plan: Plan, folder: Path) -> None:
    """Compute the metrics that stored drops lack, from their assignments. Tracks are run again."""
    jobs = plan.distinct_jobs.values() if plan.metrics else []
    missing = {job: _missing_metrics(plan, folder / job.folder, job) for job in jobs}
    names = dict.fromkeys(entry.name for entries, _ in missing.values() for entry in entries)
    if not names:
        return
    _log.info("Computing %s from the stored assignments.", ", ".join(names))
    with _computing(plan) as writer:
        for job, (entries, is_missing) in missing.items():
            had_serving = []
            for block in Blocks(folder / job.folder).each(job.scenario.drops) if entries else []:
                if len(rows := np.flatnonzero(is_missing[block["index"]])):
                    part = {name: values[rows[0] : rows[-1] + 1] for name, values in block.items()}
                    had_serving.append(_add_metrics(plan, folder, job, entries, part, writer))
            if not all(had_serving):
                _log.warning(
                    "%s chose serving sets or powers that were not stored, so metrics that need "
                    "them are left empty; recompute=[%s] gives them.",
                    *[job.entry.label] * 2,
                )


def _missing_metrics(plan: Plan, job_folder: Path, job: Job) -> tuple[list[MetricEntry], NDArray]:
    """Return the metrics that some stored drops lack, and a mask of the drops that lack any."""
    is_stored = Blocks(job_folder).mask(job.scenario.drops)
    masks = [is_stored & ~Blocks(job_folder / e.folder).mask(len(is_stored)) for e in plan.metrics]
    return list(itertools.compress(plan.metrics, map(np.any, masks))), np.any(masks, axis=0)


def _add_metrics(
    plan: Plan, folder: Path, job: Job, entries: list[MetricEntry], arrays: Arrays, writer: Writer
) -> bool:
    """Store the metrics of stored results. Return whether their serving sets were known."""
    # The machine that sends work to a cluster's GPUs may have none itself.
    device = valid_device(plan.config["device"] if torch.cuda.device_count() else "cpu")

    def chunk(part: slice) -> bool:
        chunk_arrays = {name: values[part] for name, values in arrays.items()}
        first = int(chunk_arrays["index"][0])
        if job.scenario.movement is not None:  # not all that each step needs is stored
            with seeded(job.scenario.seed, first):
                blocks = followed_blocks(plan, job, first, len(chunk_arrays["index"]))
            for entry in entries:
                writer.store(folder / job.folder / entry.folder, first, blocks[entry.folder])
            return True
        drops = job.scenario.draw(first, len(chunk_arrays["index"]), device, plan.dtype)
        outcome = _stored_outcome(plan, job, drops, chunk_arrays)
        for entry in entries:
            block = _metric_block(entry, outcome, first)
            writer.store(folder / job.folder / entry.folder, first, block)
        return outcome.serving is not None

    size = _chunk_size(plan, job.scenario, device)
    return all(list(each_chunk(chunk, len(arrays["index"]), size)))


def _stored_outcome(plan: Plan, job: Job, drops: Drops, arrays: Arrays) -> Outcome:
    """Rebuild an outcome from stored arrays. Evaluate again only if they lack something."""
    stored, problem = _as_tensors(arrays, drops), job.scenario.problem(drops)
    is_uplink = problem.link.keys.link == "uplink"
    solution = _stored_solution(stored, is_uplink)
    serving = solution.serving
    if serving is None:  # that of a built-in rule
        serving = problem.channel(None if is_oracle(solution.labels) else solution.labels).mask
    result = Result(
        serving=serving,
        **{name: stored[name] for name in _PER_USER},
        ap_power=stored.get("ap_power"),
        spectral_efficiency=stored["throughput"] / problem.system.bandwidth_hz,
    )
    outcome = outcome_of(problem, solution, result, plan.constants)
    is_format_1 = bool(result.nmse.isnan().any())
    lacks_ap_power = not is_uplink and result.ap_power is None
    may_need_ap_power = any(entry.is_user_code for entry in plan.metrics)
    if not is_format_1 and not (lacks_ap_power and may_need_ap_power):
        return outcome

    fresh = evaluate_solution(problem, solution)
    tolerance = _RATE_TOLERANCE * result.throughput.amax(1, keepdim=True)
    if ((fresh.throughput - result.throughput).abs() <= tolerance).all():
        return replace(outcome, result=replace(result, nmse=fresh.nmse, ap_power=fresh.ap_power))
    # Format 1 kept neither the serving sets nor the downlink powers that a method chose.
    if job.solver.is_built_in or not is_format_1:
        return replace(outcome, result=replace(result, nmse=fresh.nmse))
    return replace(outcome, serving=None)


def _as_tensors(arrays: Arrays, drops: Drops) -> dict[str, Tensor]:
    if SERVING_BITS in arrays:
        arrays = arrays | {"serving": unpacked_serving(arrays[SERVING_BITS], drops.aps)}
    return {name: torch.from_numpy(array).to(drops.gain.device) for name, array in arrays.items()}


def _stored_solution(stored: Mapping[str, Tensor], is_uplink: bool) -> Solution:
    labels: Any = stored["pilot"].long() if "pilot" in stored else ORACLE
    fields = {name: stored[name] for name in (*REPORTED, "serving") if name in stored}
    return Solution(labels, power=stored.get("power" if is_uplink else "ap_power"), **fields)
