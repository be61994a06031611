"""The quantities that a report shows: their names, labels and units."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from cfgpu.core.checks import one_of
from cfgpu.report.statistics import Cdf, Estimate
from cfgpu.report.summary import LIKELY, MEGA, THROUGHPUT, Row


class RateUnit(NamedTuple):
    name: str
    symbol: str
    noun: str

    def per_mbps(self, row: Row) -> float:
        return 1.0 if self.name == "mbps" else MEGA / row.cell.settings["bandwidth_hz"]


MBPS = RateUnit("mbps", "Mbit/s", "throughput")
_UNITS = {"mbps": MBPS, "bps_per_hz": RateUnit("bps_per_hz", "bit/s/Hz", "spectral efficiency")}


def rate_unit(name: object) -> RateUnit:
    return _UNITS[one_of("rate_unit", name, _UNITS)]


@dataclass(frozen=True)
class Quantity:
    """A statistic of a `Row`, by name. If it is a rate, `rate` is the unit in which to show it."""

    name: str
    label: str
    unit: str = ""
    rate: RateUnit | None = None

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    @property
    def column(self) -> str:
        """The name of its column in a CSV file: a rate's ends in its unit."""
        return f"{self.name}_{self.rate.name}" if self.rate else self.name

    @property
    def likely(self) -> "Quantity":
        """For a metric, the value that 95% of its values reach."""
        return replace(self, name=self.name + LIKELY, label=f"{self.label}, 95%-likely")

    def estimate(self, row: Row, suffix: str = "") -> Estimate | None:
        estimate = row.estimates.get(self.name + suffix)
        return None if estimate is None else estimate * self._scale(row)

    def series(self, row: Row) -> list[tuple[int, Estimate]]:
        """Its value at each step of a track at which it has one."""
        steps = enumerate(row.series.get(self.name, []))
        return [(t, mean * self._scale(row)) for t, mean in steps if not math.isnan(mean.value)]

    def cdf(self, row: Row) -> Cdf | None:
        cdf = row.cdfs.get(self.name)
        return None if cdf is None else cdf._replace(grid=cdf.grid * self._scale(row))

    def _scale(self, row: Row) -> float:
        return self.rate.per_mbps(row) if self.rate else 1.0


TIME = Quantity("ms_per_drop", "Time per drop", "ms")
MEMORY = Quantity("peak_mb", "Peak memory for one drop", "MB")


def per_user(unit: RateUnit) -> Quantity:
    """Return the throughput per user, the quantity of the main CDF."""
    return Quantity(THROUGHPUT, f"{unit.noun.capitalize()} per user", unit.symbol, unit)


def likely_and_mean(unit: RateUnit) -> list[Quantity]:
    return [
        Quantity("likely95", f"95%-likely {unit.noun}", unit.symbol, unit),
        Quantity("mean", f"Mean {unit.noun}", unit.symbol, unit),
    ]


def over_time(unit: RateUnit) -> list[Quantity]:
    return [
        Quantity(THROUGHPUT, f"Mean {unit.noun}", unit.symbol, unit),
        Quantity("pilot_changes", "Pilot changes in a step"),
        Quantity("handovers", "Handovers in a step"),
    ]
