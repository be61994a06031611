"""Bootstrap confidence intervals, CDFs, and the best of several numbers of pilots.

The bootstrap resamples drops, never users, because the users of one drop are not independent.
Calls with the same number of drops use the same resamples, so differences and ratios between
methods, or between points of a sweep, are paired. If drops repeat the networks of a file, whole
networks are resampled. Very many networks are resampled in groups: these are independent too, so
they give the same spread for less work.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_RESAMPLES = 1000
_QUANTILE = 0.05
_BATCH_ELEMENTS = 2**20
_MAX_UNGROUPED, _GROUPS = 10_000, 2_000
_SEGMENTS = 32
_CDF_POINTS, _CDF_GROUPS = 200, 500
_Z_95 = 1.96


@dataclass(frozen=True, eq=False)
class Estimate:
    """A statistic and its bootstrap replicates, which are NaN if there is only one network."""

    value: float
    resampled: NDArray

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.resampled - other.resampled)

    def __mul__(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.resampled * factor)

    def __truediv__(self, other: "Estimate") -> "Estimate":
        with np.errstate(all="ignore"):
            value = float(np.divide(self.value, other.value))
            return Estimate(value, self.resampled / other.resampled)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval, by the percentile method."""
        if not np.isfinite(self.resampled).all():
            return math.nan, math.nan
        low, high = np.percentile(self.resampled, [2.5, 97.5])
        return float(low), float(high)


class Means:
    """The sums of (D, K) values over each group, to resample their mean. NaNs are left out.

    Drop i belongs to network i modulo `networks`. By default, each drop is a different network.
    """

    def __init__(self, values: NDArray, networks: int | None = None) -> None:
        drops, self.users = values.shape
        self.networks = min(networks or drops, drops)
        self.drop_means, valid = values.mean(1, dtype=np.float64), np.ones(drops)
        if np.isnan(self.drop_means).any():
            self.drop_means = np.nansum(values, 1, dtype=np.float64) / self.users
            valid = 1 - np.isnan(values).mean(1)
        group = _groups(drops, self.networks)
        self.sums, self.weights = np.bincount(group, self.drop_means), np.bincount(group, valid)

    def means(self, counts: NDArray) -> NDArray:
        """Return each resample's mean. `counts[r, g]` is how often resample r has group g."""
        with np.errstate(invalid="ignore"):
            return _weighted(counts, self.sums) / _weighted(counts, self.weights)


class Sample(Means):
    """Adds what is needed to resample the 5th percentile: a window of the values around it.

    Pass `sorted_values`, if they are at hand, to save sorting them again.
    """

    def __init__(
        self, values: NDArray, networks: int | None = None, sorted_values: NDArray | None = None
    ) -> None:
        super().__init__(values, networks)
        sorted_values = np.sort(values, axis=None) if sorted_values is None else sorted_values
        group, groups = _groups(len(values), self.networks), len(self.sums)
        # At least five standard deviations of the fraction of the values below the percentile.
        count = int(sorted_values.searchsorted(sorted_values.dtype.type(np.nan)))
        defined = self.networks * count / values.size
        margin = 5 * math.sqrt(_QUANTILE / defined) + 8 / defined
        levels = np.clip([_QUANTILE - margin, _QUANTILE + margin], 0, 1)
        low, high = sorted_values[np.rint(levels * (count - 1)).astype(int)]
        drop, user = np.divmod(np.flatnonzero(values < high), self.users)
        lowest = values[drop, user]
        self.below = np.bincount(group[drop[lowest < low]], minlength=groups)
        drop, window = drop[lowest >= low], lowest[lowest >= low]
        order = np.argsort(window, kind="stable")
        self.window = np.append(window[order], high).astype(np.float64)
        # The window's groups, cut into segments, so that a resample searches only one segment.
        padded = np.zeros(_SEGMENTS * (len(window) // _SEGMENTS + 1), np.intp)
        padded[: len(window)] = group[drop[order]]
        self._segments = padded.reshape(_SEGMENTS, -1)
        histograms = [np.bincount(segment, minlength=groups) for segment in self._segments]
        self._histograms = np.array(histograms, np.int32)

    def likely(self, counts: NDArray) -> NDArray:
        """Return each resample's 5th percentile, interpolated as `numpy.percentile` does."""
        total = np.rint(self.users * _weighted(counts, self.weights))
        rank, fraction = divmod(_QUANTILE * (total - 1), 1)
        in_window = (rank - _weighted(counts, self.below))[:, None]
        per_segment = np.einsum("rn,sn->rs", counts, self._histograms)
        before = per_segment.cumsum(1) - per_segment
        lower, upper = (self._order_statistic(counts, before, in_window + i) for i in (0, 1))
        return np.where(total > 0, lower + fraction * (upper - lower), np.nan)

    def _order_statistic(self, counts: NDArray, before: NDArray, rank: NDArray) -> NDArray:
        """Return each resample's value at `rank`. `before` is each segment's first rank."""
        segment = (before[:, 1:] <= rank).sum(1)
        cumulative = np.take_along_axis(counts, self._segments[segment], 1).cumsum(1)
        cumulative += np.take_along_axis(before, segment[:, None], 1)
        index = segment * self._segments.shape[1] + (cumulative <= rank).sum(1)
        return self.window.take(index, mode="clip")


def bootstrap(samples: Sequence[Sample]) -> list[tuple[Estimate, Estimate]]:
    """Estimate each sample's 95%-likely value and mean. All must have the same drops."""
    statistics = [method for sample in samples for method in (sample.likely, sample.means)]
    width = max(len(sample.window) for sample in samples) // _SEGMENTS
    estimates = _estimates(statistics, len(samples[0].sums), width)
    return list(zip(estimates[::2], estimates[1::2], strict=True))


def bootstrap_means(samples: Sequence[Means]) -> list[Estimate]:
    """Estimate each sample's mean, on the resamples that `bootstrap` uses."""
    return _estimates([sample.means for sample in samples], len(samples[0].sums), 0)


def _estimates(
    statistics: Sequence[Callable[[NDArray], NDArray]], groups: int, width: int
) -> list[Estimate]:
    batches = _resample_counts(groups, width)
    table = np.hstack([[statistic(counts) for statistic in statistics] for counts in batches])
    if groups == 1:
        table[:, 1:] = np.nan
    return [Estimate(float(row[0]), row[1:]) for row in table]


class Cdf(NamedTuple):
    """An empirical CDF on a grid, with the half-width of its pointwise 95% confidence band."""

    grid: NDArray
    probability: NDArray
    half_width: NDArray


def distribution(
    values: NDArray, networks: int | None = None, sorted_values: NDArray | None = None
) -> Cdf:
    """Return the CDF of (D, K) values, not all NaN. Its band is from the networks' variance."""
    sorted_values = np.sort(values, axis=None) if sorted_values is None else sorted_values
    sorted_values = sorted_values[: sorted_values.searchsorted(sorted_values.dtype.type(np.nan))]
    levels = np.sin(np.linspace(0, np.pi / 2, _CDF_POINTS)) ** 2  # closer in the tails
    grid = np.unique(sorted_values[np.rint(levels * (len(sorted_values) - 1)).astype(int)])
    group = _groups(len(values), networks or len(values)) % _CDF_GROUPS
    members = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
    counts = np.array(
        [np.sort(values[drops], axis=None).searchsorted(grid, "right") for drops in members]
    )
    probability = counts.sum(0) / len(sorted_values)
    residuals = counts - probability * counts[:, -1:]
    variance = (residuals**2).sum(0) * len(members) / max(len(members) - 1, 1)
    return Cdf(grid.astype(np.float64), probability, _Z_95 * np.sqrt(variance) / len(sorted_values))


@dataclass(frozen=True)
class BestPilots:
    """The best number of pilots τ among those tried, as `best_pilots` returns it.

    Attributes:
        pilots: the τ with the highest throughput.
        low: the lower end of the range of τ that are best in 95% of the resamples of the drops.
        high: the upper end of that range.
        throughput: the 95%-likely or mean throughput per user at each τ, in bit/s.
        chance: the fraction of the resamples in which each τ is best.
    """

    pilots: int
    low: int
    high: int
    throughput: dict[int, float]
    chance: dict[int, float]


def best_of(estimates: Mapping[int, Estimate]) -> BestPilots:
    """Compare paired estimates, given by τ. With one drop, no τ is ruled out."""
    counts = np.array(sorted(estimates))
    resampled = np.array([estimates[count].resampled for count in counts])
    winners = counts if np.isnan(resampled).any() else counts[resampled.argmax(0)]
    best = int(max(counts, key=lambda count: estimates[count].value))
    low, high = np.quantile(winners, [0.025, 0.975], method="inverted_cdf")
    return BestPilots(
        best,
        min(best, int(low)),
        max(best, int(high)),
        {int(count): estimates[count].value for count in counts},
        {int(count): float(np.mean(winners == count)) for count in counts},
    )


def _groups(drops: int, networks: int) -> NDArray:
    """Return each drop's group. Up to `_MAX_UNGROUPED` networks, a group is one network."""
    network = np.arange(drops) % networks
    return network if min(networks, drops) <= _MAX_UNGROUPED else network % _GROUPS


def _weighted(counts: NDArray, values: NDArray) -> NDArray:
    return np.einsum("rn,n->r", counts, values)


def _resample_counts(groups: int, width: int) -> Iterator[NDArray]:
    """Yield in batches how often each resample draws each group. The first row is all ones."""
    yield np.ones((1, groups), np.int32)
    generator, rows = np.random.default_rng(0), max(1, _BATCH_ELEMENTS // max(groups, width))
    for done in range(0, _RESAMPLES, rows):
        batch = range(min(rows, _RESAMPLES - done))
        drawn = (generator.integers(groups, size=groups) for _ in batch)
        yield np.array([np.bincount(row, minlength=groups) for row in drawn], np.int32)
