"""The sections of the benchmark. Each function measures one and prints it."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch

from cfgpu.assignment.solve import assign
from cfgpu.backends.dispatch import use_backend
from cfgpu.backends.memory import peak_bytes
from cfgpu.benchmark import workloads
from cfgpu.benchmark.machine import (
    CPU,
    check_agreement,
    fastest,
    measure_limits,
    paths_on,
)
from cfgpu.benchmark.speed_map import DOWNLINK_MAX_MIN, seconds_per_drop
from cfgpu.benchmark.traffic import traffic_of
from cfgpu.benchmark.workloads import Comparison, stage_costs
from cfgpu.core.system import System
from cfgpu.following.environment import environment
from cfgpu.following.follow import follow
from cfgpu.following.tracks import sample_tracks
from cfgpu.link.evaluation import evaluate
from cfgpu.network.sampling import sample_drops
from cfgpu.report.markup import as_table

# How many drops keep each type of device busy.
USUAL_DROPS = {"cpu": 5000, "cuda": 200_000}
_SEARCH_DROPS, _BOOK_DROPS = {"cpu": 500, "cuda": 5000}, {"cpu": 36, "cuda": 500}
_CHECKED_DROPS, _CHECKED_BOOK_DROPS, _COUNTED_DROPS = 200, 4, 100
_SOLVER_DROPS, _ENVIRONMENTS, _STEPS = 2, 1000, 5
_SEARCHES = ("rate_search", "learned")
_CITY: dict[str, Any] = {"aps": 4000, "users": 2000, "side_m": 1000 * math.sqrt(2000 / 40)}
_CITY_PILOTS = 20

Yardsticks = dict[str, Callable[..., object]]


def stage_table(job: Comparison, repeats: int) -> dict[str, float]:
    """Print the speed of each stage, and return each path's seconds per drop for all stages."""

    def sinrs_on(device: torch.device) -> torch.Tensor:
        few = job.on(device, _CHECKED_DROPS)
        return torch.stack(few.sinrs(0, few.drops), 1)

    print(check_agreement(paths_on(job.device), sinrs_on, "the comparison"))
    limits = measure_limits(job.device, job.dtype)
    print(
        f"Limits: {limits.operations_per_s / 1e9:,.0f} GFLOP/s in a matrix product, "
        f"{limits.bytes_per_s / 1e9:,.0f} GB/s in a copy\n"
    )
    costs = stage_costs(job.aps, job.users, job.system.pilots, job.dtype.itemsize)
    least = {stage: limits.least_seconds(*cost) for stage, cost in costs.items()}
    least["whole"] = sum(least.values())
    records, totals, peaks = {stage: {"stage": stage} for stage in least}, {}, []
    for title, backend, device in paths_on(job.device):
        on_path = job if device == job.device else job.on(device, USUAL_DROPS[device.type])
        with use_backend(backend):
            totals[title] = fastest(on_path.whole, device, repeats) / on_path.drops
            runs = [on_path.stages() for _ in range(repeats)]
            chunk = replace(on_path, drops=on_path.chunks()[0][1])
            peaks.append(f"{title} {peak_bytes(chunk.whole) / 1e6:,.0f} MB ({chunk.drops:,} drops)")
        seconds = {stage: min(run[stage] for run in runs) / on_path.drops for stage in costs}
        for stage, per_drop in (seconds | {"whole": totals[title]}).items():
            records[stage][f"{title}, drops/s"] = f"{1 / per_drop:,.0f}"
            if device == job.device:
                records[stage][f"{title}, of limit"] = f"{least[stage] / per_drop:.0%}"
    print(as_table(list(records.values()), "simple"))
    print(f"\nWorking memory for a chunk: {', '.join(peaks)}")
    return totals


def searches(job: Comparison) -> None:
    for name in _SEARCHES:
        times = []
        for title, backend, device in paths_on(job.device):
            if (backend, device.type) != ("torch", "cpu"):  # that path would take minutes
                few = job.on(device, _SEARCH_DROPS[device.type])
                drops = few.draw(0, few.drops)
                with use_backend(backend):
                    seconds = fastest(partial(assign, name, drops, job.system), device, 1)
                times.append(f"{title} {1e3 * seconds / len(drops):.3g} ms a drop")
        print(f"{name} under max-min power: {', '.join(times)}", flush=True)


def power_baselines(job: Comparison, baselines: Yardsticks, repeats: int) -> None:
    for name, compare in baselines.items():
        began = time.perf_counter()
        try:
            compare(_SOLVER_DROPS, job.aps, job.users, job.system.pilots)
        except ImportError as error:
            print(f"{name} is left out, since it needs {error.name}; pip install it")
            continue
        each = (time.perf_counter() - began) / _SOLVER_DROPS
        ratio = each / seconds_per_drop(DOWNLINK_MAX_MIN, job, repeats)
        print(
            f"{name}: {each:.1f} s a drop; downlink max-min {ratio:,.0f} times as fast", flush=True
        )


def movement(job: Comparison, repeats: int) -> None:
    """Time `follow` against the loop that it stands for, and the environment."""
    sizes: dict[str, Any] = {"aps": job.aps, "users": job.users, "speed_mps": 15}
    sizes |= {"device": job.device, "dtype": job.dtype}
    count, system = min(job.drops, _ENVIRONMENTS), job.system
    link: dict[str, Any] = {"serving": "dcc", "power": "full", "ageing": False}

    def followed(steps: int) -> object:
        return follow("scalable", sample_tracks(count, time_steps=steps, **sizes), system, **link)

    def by_hand() -> None:
        for drops in sample_tracks(count, time_steps=_STEPS, **sizes):
            evaluate(drops, assign("scalable", drops, system), system, **link)

    seconds = [fastest(work, job.device, repeats) for work in (partial(followed, _STEPS), by_hand)]
    short, long = (peak_bytes(partial(followed, steps)) / 1e6 for steps in (_STEPS, 4 * _STEPS))
    print(
        f"Following {count:,} tracks takes {seconds[0] / seconds[1]:.2f} times a loop by hand, and "
        f"with its results {short:,.0f} MB for {_STEPS} steps and {long:,.0f} MB for {4 * _STEPS}"
    )
    if find_spec("gymnasium") is not None:
        env = environment(num_envs=count, system=system, ageing=False, **sizes)
        action, _ = env.action_space.sample(), env.reset()
        each = fastest(lambda: [env.step(action) for _ in range(_STEPS)], job.device, repeats)
        print(f"{count:,} environments that decide power: {count * _STEPS / each:,.0f} steps/s")


def traffic_table(job: Comparison) -> None:
    few = job.on(CPU, _COUNTED_DROPS)
    print(f"\nWhat a GPU would be asked to do, counted on a chunk of {few.drops} drops\n")
    drops = few.draw(0, few.drops)
    works: dict[str, Callable[[], object]] = {"the comparison": few.whole}
    works |= {name: partial(assign, name, drops, job.system) for name in _SEARCHES}
    records = []
    for name, work in works.items():
        for title, kernels in (("kernels", True), ("eager torch", False)):
            counted = traffic_of(work, kernels=kernels)
            records.append(
                {
                    "work": name,
                    "path": title,
                    "launches": f"{counted.launches:,}",
                    "synchronisations": counted.synchronisations,
                    "MB a drop": counted.moved_bytes / few.drops / 1e6,
                }
            )
    print(as_table(records, "simple") + "\n", flush=True)


def city(device: torch.device, dtype: torch.dtype) -> None:
    system = System(pilots=_CITY_PILOTS)

    def one_drop() -> None:
        drops = sample_drops(1, device=device, dtype=dtype, **_CITY)
        evaluate(drops, assign("repulsive", drops, system), system)

    sizes = f"M = {_CITY['aps']:,}, K = {_CITY['users']:,}, τ = {_CITY_PILOTS}"
    print(f"City ({sizes}), repulsive under max-min: {fastest(one_drop, device, 2):.2f} s a drop")


def book_table(job: Comparison, baselines: Yardsticks, repeats: int) -> None:
    def example_on(device: torch.device, most_drops: int) -> workloads.RunningExample:
        return workloads.RunningExample(min(job.drops, most_drops), device, job.dtype)

    def sinrs_on(device: torch.device) -> torch.Tensor:
        return example_on(device, _CHECKED_BOOK_DROPS).run().sinr

    example = example_on(job.device, _BOOK_DROPS[job.device.type])
    print(
        f"\nThe book's running example, {example.drops} drops of "
        f"{workloads.REALISATIONS} realisations\n"
    )
    print(check_agreement(paths_on(job.device), sinrs_on, "the book's example"))
    rates = []
    for title, backend, device in paths_on(job.device):
        with use_backend(backend):
            per_drop = example_on(device, _BOOK_DROPS[device.type]).seconds_per_drop(1)
        rates.append(f"{title} {1 / per_drop:,.1f}")
    print(f"P-MMSE, drops/s: {', '.join(rates)}\n")
    records = [
        {
            "scheme": title,
            "ms a drop": 1e3 * example.seconds_per_drop(repeats, **link),
            "bit/s/Hz": float(example.run(**link).spectral_efficiency.mean()),
        }
        for title, link in workloads.CASES.items()
    ]
    print(as_table(records, "simple"), flush=True)
    more_drops = replace(example, drops=3 * example.drops)
    works = (
        example.run,
        more_drops.run,
        partial(example.run, realisations=3 * workloads.REALISATIONS),
    )
    usual, for_drops, for_draws = (f"{peak_bytes(work) / 1e6:,.0f} MB" for work in works)
    print(f"\nWorking memory: {usual}; with three times the drops, {for_drops}; ", end="")
    print(f"with three times the realisations, {for_draws}")
    for name, compare in baselines.items():
        per_drop, threads = workloads.baseline_seconds(compare, repeats)
        ratio = per_drop / example.seconds_per_drop(repeats)
        timing = f"at its best with {threads} thread(s): {1e3 * per_drop:.0f} ms a drop"
        print(f"{name}, {timing}; P-MMSE {ratio:.1f} times as fast", flush=True)
