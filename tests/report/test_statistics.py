import numpy as np
import pytest

import cfgpu
from cfgpu.report.statistics import Means, Sample, bootstrap, bootstrap_means, distribution
from tests.by_hand import small_drops


def clustered(rng, drops, users=8):
    """Standard normal values, nearly equal within a drop."""
    return 0.96 * rng.normal(size=(drops, 1)) + 0.28 * rng.normal(size=(drops, users))


@pytest.mark.parametrize("drops", [2, 30, 3000])
@pytest.mark.parametrize("tied", [False, True])
def test_a_resample_equals_numpy_on_the_drops_drawn(drops, tied):
    rng = np.random.default_rng(drops)
    values = clustered(rng, drops).round(1 if tied else 12)
    drawn = rng.integers(drops, size=(20, drops))
    counts = np.array([np.bincount(row, minlength=drops) for row in drawn])
    resampled = values[drawn].reshape(20, -1)
    np.testing.assert_allclose(Sample(values).likely(counts), np.percentile(resampled, 5, axis=1))
    np.testing.assert_allclose(Sample(values).means(counts), resampled.mean(1), atol=1e-12)


def test_intervals_cover_the_truth_though_users_of_a_drop_are_alike():
    rng = np.random.default_rng(0)
    estimates = bootstrap([Sample(clustered(rng, 300)) for _ in range(200)])
    for which, truth in enumerate([-1.6449, 0]):
        intervals = [both[which].interval for both in estimates]
        assert 0.89 <= np.mean([low <= truth <= high for low, high in intervals]) <= 0.99


def test_differences_are_paired():
    values = clustered(np.random.default_rng(0), 100)
    (likely, mean), (shifted, shifted_mean) = bootstrap([Sample(values), Sample(values + 0.01)])
    assert (shifted - likely).interval == pytest.approx((0.01, 0.01))
    assert (shifted_mean - mean).interval == pytest.approx((0.01, 0.01))


def test_a_mean_alone_has_the_same_resamples_and_leaves_out_nan():
    values = clustered(np.random.default_rng(0), 40)
    ((_, mean),) = bootstrap([Sample(values)])
    sparse = np.where(values > 0, values, np.nan)
    alone, of_some = bootstrap_means([Means(values), Means(sparse)])
    np.testing.assert_allclose(alone.resampled, mean.resampled)
    assert of_some.value == pytest.approx(np.nanmean(sparse))
    grid, probability, _ = distribution(sparse)
    np.testing.assert_allclose(probability, (values[values > 0][:, None] <= grid).mean(0))


def test_the_cdfs_band_is_the_spread_between_drops():
    values = clustered(np.random.default_rng(0), 50)
    grid, probability, half_width = distribution(values)
    per_drop = (values[:, :, None] <= grid).mean(1)
    np.testing.assert_allclose(probability, per_drop.mean(0))
    np.testing.assert_allclose(half_width, 1.96 * per_drop.std(0, ddof=1) / 50**0.5, atol=1e-7)


def test_best_pilots_is_the_peak_of_the_curve_and_has_a_confidence_range():
    drops, curve = small_drops(60, users=10), {}
    for pilots in range(1, 11):
        system = cfgpu.System(pilots=pilots, coherence_samples=20)
        result = cfgpu.evaluate(drops, cfgpu.assign("repulsive", drops, system), system)
        curve[pilots] = np.percentile(result.throughput, 5)
    best = cfgpu.best_pilots("repulsive", drops, system)
    assert best.throughput == pytest.approx(curve)
    assert 1 < best.low <= best.pilots == max(curve, key=curve.get) <= best.high < 10
    assert sum(best.chance.values()) == pytest.approx(1)


def test_the_cdfs_band_counts_a_repeated_network_once():
    values = np.random.default_rng(0).random((20, 1)) + np.linspace(0, 0.1, 6)
    (_, _, once), (_, probability, often) = (
        distribution(values),
        distribution(np.tile(values, (9, 1)), 20),
    )
    assert often.max() == pytest.approx(once.max(), rel=0.02)
    assert probability[-1] == 1


def test_very_many_drops_are_resampled_in_groups_with_the_same_spread():
    values = clustered(np.random.default_rng(0), 30_001, users=2)
    ((likely, mean),) = bootstrap([Sample(values)])
    assert (likely.value, mean.value) == pytest.approx((np.percentile(values, 5), values.mean()))
    assert mean.resampled.std() == pytest.approx(values.mean(1).std() / 30_001**0.5, rel=0.1)
    _, probability, half_width = distribution(values)
    middle = np.searchsorted(probability, 0.5)
    per_drop = (values <= np.quantile(values, probability[middle])).mean(1)
    assert half_width[middle] == pytest.approx(1.96 * per_drop.std() / 30_001**0.5, rel=0.1)


@pytest.mark.parametrize("share", [0.02, 0.5])
def test_the_likely_value_leaves_out_what_is_undefined(share):
    random = np.random.default_rng(0)
    values = np.where(random.random((400, 7)) < share, random.normal(size=(400, 7)), np.nan)
    ((likely, _),) = bootstrap([Sample(values)])
    assert likely.value == pytest.approx(np.nanpercentile(values, 5))
    assert likely.interval[0] <= likely.value < likely.interval[1]
