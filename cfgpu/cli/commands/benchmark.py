"""`cfgpu benchmark`: time each stage on this machine."""

import platform
import runpy
import sys
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil
import torch

from cfgpu.backends import gpu
from cfgpu.backends.threads import use_threads
from cfgpu.benchmark import plain, speed_map, tables
from cfgpu.benchmark.machine import fastest
from cfgpu.benchmark.tables import Yardsticks
from cfgpu.benchmark.workloads import Comparison
from cfgpu.core.checks import InputError, flag, one_of, whole_number, whole_number_or_none
from cfgpu.core.system import System
from cfgpu.core.tensors import valid_device, valid_dtype
from cfgpu.core.user_code import parameters
from cfgpu.core.version import versions
from cfgpu.store.keys import as_list
from cfgpu.store.naming import Request


def run(request: Request) -> None:
    """Do what `conf/benchmark.yaml` describes."""
    config = request.config
    device, dtype = valid_device(config["device"]), valid_dtype(config["dtype"])
    counts = {key: whole_number(key, config[key]) for key in ("aps", "users")}
    default_drops = tables.USUAL_DROPS[one_of("device", device.type, tables.USUAL_DROPS)]
    counts["drops"] = whole_number_or_none("drops", config["drops"]) or default_drops
    job = Comparison(system=System(pilots=config["pilots"]), device=device, dtype=dtype, **counts)
    repeats, city = whole_number("repeats", config["repeats"]), flag("city", config["city"])
    threads = whole_number_or_none("threads", config["threads"])
    yardsticks, book_yardsticks, power_yardsticks = _yardsticks(config["baseline"])
    with_book, with_map, is_report = (flag(key, config[key]) for key in ("book", "map", "report"))
    if is_report and (config["baseline"] or not (city and with_book and with_map)):
        raise InputError("report=true runs its own checks; leave out baseline, city, book and map")
    plain_drops = min(job.drops, whole_number("plain_drops", config["plain_drops"]))
    with use_threads(threads):
        print(_machine(device))
        shape = f"M = {job.aps}, K = {job.users}, τ = {job.system.pilots}"
        print(f"{shape}, {job.drops:,} drops, {config['dtype']}", flush=True)
        if is_report:
            speed_map.print_report(job, repeats)
            return
        seconds = tables.stage_table(job, repeats)
        sizes = (plain_drops, job.aps, job.users, job.system.pilots)
        for name, compare in yardsticks.items():
            each = fastest(partial(compare, *sizes), torch.device("cpu"), repeats) / plain_drops
            ratios = ", ".join(
                f"{path} {each / seconds_per_drop:.1f} times as fast"
                for path, seconds_per_drop in seconds.items()
            )
            print(f"{name}: {1e3 * each:.2f} ms a drop; {ratios}", flush=True)
        tables.searches(job)
        if with_map:  # in units of the last baseline
            speed_map.print_map(job, each, repeats)
        tables.power_baselines(job, power_yardsticks, repeats)
        tables.movement(job, repeats)
        tables.traffic_table(job)
        if city:
            tables.city(device, dtype)
        if with_book:
            tables.book_table(job, book_yardsticks, repeats)
    print(f"Peak memory of this process: {_process_peak() / 1e6:,.0f} MB")
    if device.type == "cuda":
        print(f"Peak memory on the GPU: {torch.cuda.max_memory_allocated(device) / 1e6:,.0f} MB")


def _yardsticks(baseline: Any) -> tuple[Yardsticks, Yardsticks, Yardsticks]:
    """Load the baselines of the comparison, of the book's example, and of downlink max-min power.

    The second kind takes `realisations`, and the third has a `max_min_sinr` that takes `co_pilot`.
    """
    of_comparison: Yardsticks = {"Plain NumPy": plain.comparison}
    of_book_example: Yardsticks = {}
    of_power: Yardsticks = {}
    for name in as_list(baseline or []):
        path = Path(str(name))
        defined = _run_beside_its_neighbours(path) if path.is_file() else {}
        if not callable(compare := defined.get("compare")):
            raise InputError(
                f"baseline={path} must be a Python file with compare(drops, aps, users, pilots) "
                "or compare(drops, realisations)"
            )
        kind = of_book_example if "realisations" in parameters(compare) else of_comparison
        is_of_power = "co_pilot" in parameters(defined.get("max_min_sinr", compare))
        (of_power if is_of_power else kind)[path.name] = compare
    return of_comparison, of_book_example, of_power


def _run_beside_its_neighbours(path: Path) -> dict[str, Any]:
    """Run a file that may import others from its folder."""
    sys.path.append(str(path.parent))
    try:
        return runpy.run_path(str(path))
    finally:
        sys.path.remove(str(path.parent))


def _machine(device: torch.device) -> str:
    name, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else []:
        if line.startswith("model name"):
            name = line.partition(":")[2].strip()
    card = f"{_gpu(device)}; " if device.type == "cuda" else ""
    software = ", ".join(f"{key} {value}" for key, value in versions().items() if key != "highspy")
    return f"{card}{name}, {torch.get_num_threads()} threads; {software}"


def _gpu(device: torch.device) -> str:
    card = torch.cuda.get_device_properties(device)
    triton = f"triton {import_module('triton').__version__}" if gpu.is_installed() else "no triton"
    toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    size = f"sm_{card.major}{card.minor}, {card.total_memory / 1e9:.0f} GB"
    return f"{card.name}, {size}, {toolkit}, {triton}"


def _process_peak() -> int:
    """Return the peak memory of this process in bytes."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
