"""The work that is timed: the paper's comparison, and the book's running example."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

from cfgpu.assignment.solve import assign
from cfgpu.backends.threads import synchronize
from cfgpu.benchmark.machine import CPU, fastest
from cfgpu.core.system import System
from cfgpu.experiment.computing import drops_per_chunk
from cfgpu.link.evaluation import Result, evaluate
from cfgpu.network.drops import Drops
from cfgpu.network.sampling import sample_drops

Value = TypeVar("Value")

_METHODS = ("random", "greedy", "repulsive")
REALISATIONS = 64
_SYSTEM = System(antennas=4, noise_figure_db=7, uplink_share=1)
BOOK_LINK: dict[str, Any] = {
    "fading": "local_scattering",
    "serving": "dcc",
    "power": "full",
    "receiver": "mmse_partial",
    "realisations": REALISATIONS,
}
# Each row's title, and the link keywords in which it differs from the first row.
CASES: dict[str, dict[str, Any]] = {
    "P-MMSE": {},
    "P-MMSE, 200 realisations": {"realisations": 200},
    "P-MMSE, deterministic": {"averaging": "deterministic"},
    "P-MMSE, downlink": {"link": "downlink"},
    "MMSE": {"receiver": "mmse"},
    "P-RZF": {"receiver": "rzf_partial"},
    "LP-MMSE": {"receiver": "local_mmse_partial"},
    "MR": {"receiver": "mr"},
}
_BASELINE_DROPS = 4


@dataclass(frozen=True)
class Comparison:
    """The paper's comparison: sampling, three methods and the oracle, under max-min power."""

    drops: int
    aps: int
    users: int
    system: System
    device: torch.device
    dtype: torch.dtype

    def draw(self, first: int, count: int, **network: Any) -> Drops:
        network |= {"aps": self.aps, "users": self.users}
        return sample_drops(count, first=first, device=self.device, dtype=self.dtype, **network)

    def chunks(self) -> list[tuple[int, int]]:
        size = drops_per_chunk(self.aps, self.users, self.dtype, self.device)
        return [(first, min(size, self.drops - first)) for first in range(0, self.drops, size)]

    def on(self, device: torch.device, most_drops: int) -> "Comparison":
        """The same comparison on another device, with at most `most_drops` drops."""
        return replace(self, device=device, drops=min(self.drops, most_drops))

    def whole(self) -> None:
        for chunk in self.chunks():
            self.sinrs(*chunk)

    def sinrs(self, first: int, count: int) -> list[torch.Tensor]:
        """Each method's SINRs, through the public interface, as a user would compute them."""
        drops = self.draw(first, count)
        assignments = [*(assign(name, drops, self.system) for name in _METHODS), "oracle"]
        return [evaluate(drops, pilots, self.system).sinr for pilots in assignments]

    def stages(self) -> Counter[str]:
        """Seconds spent in each stage."""
        seconds: Any = Counter()

        def timed(stage: str, work: Callable[..., Value], *arguments: Any) -> Value:
            synchronize(self.device)
            began = time.perf_counter()
            result = work(*arguments)
            synchronize(self.device)
            seconds[stage] += time.perf_counter() - began
            return result

        for chunk in self.chunks():
            drops = timed("sampling", self.draw, *chunk)
            for name in _METHODS:
                timed(
                    "max-min",
                    evaluate,
                    drops,
                    timed(name, assign, name, drops, self.system),
                    self.system,
                )
            timed("max-min", evaluate, drops, "oracle", self.system)
        return seconds


def stage_costs(aps: int, users: int, pilots: int, itemsize: int) -> dict[str, tuple[float, float]]:
    """Estimated operations and bytes moved for one drop, by the algorithms that cfgpu uses."""
    links, pairs, group = aps * users, users**2, users / pilots
    one_sinr_each = (9 + 2 * group) * links
    return {
        # Philox, Box-Muller and path loss take about 20, 25 and 35 operations a link.
        "sampling": (80 * links, itemsize * links),
        "random": (25 * users, 8 * users),
        "greedy": (one_sinr_each * (1 + 5 * 2 / pilots), itemsize * links),
        # Distances, about five cycles over all pairs, and about K swaps.
        "repulsive": ((10 + 5 * 2 + 3) * pairs, itemsize * pairs),
        # For each of four assignments: F, and then one inverse and twenty products with it.
        "max-min": (4 * (one_sinr_each + 2 * (aps + users + 20) * pairs), 4 * itemsize * links),
    }


@dataclass(frozen=True)
class RunningExample:
    """100 APs of four antennas, 40 users, 10 pilots, and the book's pilots and serving sets."""

    drops: int
    device: torch.device
    dtype: torch.dtype

    def run(self, **link: Any) -> Result:
        drops = sample_drops(
            self.drops, propagation="umi", shadowing="users", device=self.device, dtype=self.dtype
        )
        return evaluate(drops, assign("scalable", drops, _SYSTEM), _SYSTEM, **BOOK_LINK | link)

    def seconds_per_drop(self, repeats: int, **link: Any) -> float:
        return fastest(partial(self.run, **link), self.device, repeats) / self.drops


def baseline_seconds(compare: Callable[..., object], repeats: int) -> tuple[float, int]:
    """Return a NumPy baseline's seconds per drop, and the thread count that is fastest for it."""
    timings = []
    for threads in {1, torch.get_num_threads()}:
        with threadpool_limits(threads, user_api="blas"):
            work = partial(compare, _BASELINE_DROPS, realisations=REALISATIONS)
            timings.append((fastest(work, CPU, repeats) / _BASELINE_DROPS, threads))
    return min(timings)
