"""The speed map: what each kind of evaluation and gradient costs, without the pilot assignment.

An evaluation's cost is in thousandths of the time that plain NumPy takes for one drop of the
paper's comparison, so that it carries over between machines. A gradient's is in forward passes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from cfgpu.assignment.solve import assign
from cfgpu.backends.dispatch import use_backend
from cfgpu.backends.threads import use_threads
from cfgpu.benchmark.machine import CPU, LEAST_SHARE, TOLERANCE, Path, fastest, paths_on
from cfgpu.benchmark.traffic import traffic_of
from cfgpu.benchmark.workloads import BOOK_LINK, Comparison
from cfgpu.link.evaluation import evaluate
from cfgpu.network.drops import Drops
from cfgpu.report.markup import as_table

_GPU_FACTOR, _CHECKED_DROPS, _COUNTED_DROPS = 50, 32, 2


class Row(NamedTuple):
    """One kind of work.

    Attributes:
        drops: how many keep a CPU busy.
        goal: the most that it should cost on one CPU thread, at the default sizes.
        variable: what its SINRs are differentiated in, if anything.
    """

    network: Literal["paper", "book"]
    drops: int
    link: dict[str, Any]
    goal: float | None = None
    variable: Literal["power", "gain"] | None = None

    @property
    def title(self) -> str:
        words = [f"{key}={value}" for key, value in self.link.items()]
        if self.variable:
            words.append(f"(gradient in the {self.variable})")
        return f"{self.network}: {' '.join(words)}"

    def prepared(self, job: Comparison) -> Callable[[bool], Tensor]:
        """A function that gives the job's SINRs, or if asked their sum's gradient."""
        system, link = job.system, self.link
        if self.network == "paper":
            drops = job.draw(0, job.drops)
        else:
            system = replace(system, antennas=4, noise_figure_db=7, uplink_share=1)
            drops = job.draw(0, job.drops, propagation="umi", shadowing="users")
            link = {key: BOOK_LINK[key] for key in ("fading", "serving", "realisations")} | link
        pilots = assign("repulsive", drops, system)
        start = drops.gain if self.variable == "gain" else torch.full_like(drops.gain[:, 0], 0.5)

        def run(is_differentiated: bool) -> Tensor:
            variable = start.detach().requires_grad_(is_differentiated)
            given: dict[str, Any] = {"power": variable} if self.variable == "power" else {}
            network = Drops(variable) if self.variable == "gain" else drops
            sinr = evaluate(network, pilots, system, **link | given).sinr
            # In the variable's logarithm, so that the gains' slopes are of one size.
            return (
                start * torch.autograd.grad(sinr.sum(), variable)[0] if is_differentiated else sinr
            )

        return run

    def work(self, job: Comparison) -> Callable[[], Tensor]:
        return partial(self.prepared(job), self.variable is not None)

    def sized(self, job: Comparison, device: torch.device) -> Comparison:
        return job.on(device, self.drops * (1 if device.type == "cpu" else _GPU_FACTOR))


_DOWN = {"link": "downlink"}
DOWNLINK_MAX_MIN = Row("paper", 16, {"power": "max_min", **_DOWN}, 400)
ROWS = (
    Row("paper", 2000, {"power": "max_min"}),
    Row("paper", 2000, {"power": "fractional"}, 4),
    Row("paper", 1000, {"power": "full", "serving": "dcc"}, 10),
    Row("paper", 1000, {"power": "full", "serving": 10}, 15),
    Row("paper", 1000, {"power": "full", "receiver": "mr_lsfd"}, 15),
    Row("paper", 200, {"power": "max_min", "receiver": "mr_lsfd"}, 80),
    Row("paper", 200, {"power": "sum_rate"}, 70),
    Row("paper", 200, {"power": "log_rate"}),
    Row("paper", 100, {"power": "full", "fading": "rician"}, 150),
    Row("paper", 1000, {"power": "proportional", **_DOWN}, 6),
    *(Row("paper", 200, {"power": rule, **_DOWN}) for rule in ("equal", "fractional")),
    DOWNLINK_MAX_MIN,
    *(Row("paper", 16, {"power": rule, **_DOWN}) for rule in ("sum_rate", "log_rate")),
    *(
        Row("paper", 200, {"power": "full", "serving": rule})
        for rule in ("gain_share", "power_share", "threshold", "strongest_users", "competitive")
    ),
    Row("paper", 100, {"power": "full", "serving": "search"}),
    Row("book", 32, {"power": "full"}, 500),
    Row("book", 32, {"power": "max_min", "receiver": "mr_lsfd"}, 1200),
    Row("book", 8, {"power": "max_min", "receiver": "local_mmse_partial"}, 5000),
    Row("book", 4, {"power": "max_min", "receiver": "mmse_partial"}, 20000),
    Row("book", 4, {"power": "max_min", "receiver": "local_mmse_partial", **_DOWN}, 5000),
    Row("paper", 2000, {}, 5, "power"),
    Row("paper", 2000, {"power": "full"}, 6, "gain"),
    Row("paper", 1000, {"power": "max_min"}, 4, "gain"),
    Row("book", 2, {"receiver": "mmse_partial"}, 4, "power"),
    Row("book", 16, {"receiver": "mmse_partial", "averaging": "deterministic"}, 5, "power"),
)


def seconds_per_drop(row: Row, job: Comparison, repeats: int) -> float:
    job = row.sized(job, job.device)
    return fastest(row.work(job), job.device, repeats) / job.drops


def print_map(job: Comparison, plain_seconds: float, repeats: int) -> None:
    """Time each row on one thread, and count what it would ask of a GPU."""
    has_goals = (job.aps, job.users, job.system.pilots, job.device) == (100, 40, 10, CPU)
    records, counted_job = [], job.on(CPU, _COUNTED_DROPS)
    for row in ROWS:
        with use_threads(1):
            seconds, unit = seconds_per_drop(row, job, repeats), plain_seconds / 1000
            if row.variable:
                sized = row.sized(job, job.device)
                unit = (
                    fastest(partial(row.prepared(sized), False), job.device, repeats) / sized.drops
                )
        counted = traffic_of(row.work(counted_job), kernels=True)
        records.append(
            {
                "work": row.title,
                "ms a drop": f"{1e3 * seconds:.3g}",
                "cost": f"{seconds / unit:,.1f}",
                "goal": f"{row.goal:,}" if row.goal and has_goals else "",
                "launches": f"{counted.launches:,}",
                "waits": f"{counted.synchronisations:,}",
                "MB a drop": f"{counted.moved_bytes / counted_job.drops / 1e6:,.2f}",
            }
        )
    print(
        f"\nThe speed map, on one thread. A GPU's work is counted on {counted_job.drops} drops.\n"
    )
    print(as_table(records, "simple"), flush=True)


def print_report(job: Comparison, repeats: int) -> None:
    """Check and time every path on every row, as Markdown. A failure is an entry, not the end."""
    *tried, trusted = paths = paths_on(job.device)
    works: dict[str, tuple[Row, Callable[[Comparison], Callable[[], Tensor]]]] = {
        "the paper's comparison": (
            ROWS[0],
            lambda job: lambda: torch.cat(job.sinrs(0, job.drops), 1),
        ),
        **{name: (DOWNLINK_MAX_MIN, partial(_search, name)) for name in ("rate_search", "learned")},
        **{row.title: (row, row.work) for row in ROWS},
    }
    print(f"\n| ms a drop | {' | '.join(path.title for path in paths)} |")
    print("|---" * (len(paths) + 1) + "|")
    faults = 0
    for title, (row, work_for) in works.items():
        checked = min(row.drops, _CHECKED_DROPS)
        with use_backend(trusted.backend):
            expected = work_for(job.on(trusted.device, checked))()
        cells = []
        for path in paths:
            fault = (
                _fault_of(path, work_for, job.on(path.device, checked), expected)
                if path in tried
                else ""
            )
            faults += bool(fault)
            sized = row.sized(job, path.device)
            with use_backend(path.backend):
                cells.append(
                    fault
                    or f"{1e3 * fastest(work_for(sized), path.device, repeats) / sized.drops:.3g}"
                )
        print(f"| {title} | {' | '.join(cells)} |", flush=True)
    agreed = f"Every path agrees with {trusted.title} to {TOLERANCE:.1%}, but for near-ties."
    print(
        f"\n{faults} entries are faults. Please report them, with all of this text."
        if faults
        else f"\n{agreed}"
    )


def _search(name: str, job: Comparison) -> Callable[[], Tensor]:
    drops = job.draw(0, job.drops)
    return lambda: evaluate(drops, assign(name, drops, job.system), job.system).sinr


def _fault_of(
    path: Path,
    work_for: Callable[[Comparison], Callable[[], Tensor]],
    job: Comparison,
    expected: Tensor,
) -> str:
    """What is wrong with this path's result, or nothing."""
    try:
        with use_backend(path.backend):
            error = (work_for(job)().cpu() - expected).abs().flatten(1).amax(1)
    except Exception as failure:  # from the compiler, the driver or torch, which is the news
        cause = " ".join(str(failure).replace("|", " ").split())[:200]
        return f"**{type(failure).__name__}: {cause}**"
    share = float((error <= TOLERANCE * expected.abs().flatten(1).amax(1)).double().mean())
    return "" if share >= LEAST_SHARE else f"**agrees in only {share:.0%} of the drops**"
