import pytest
import torch

import cfgpu
from tests.by_hand import small_drops
from tests.stand_in import DEVICE, StandIn
from tests.workloads import WORKLOADS

# These solve one drop at a time on the CPU, or may take another step for more drops.
COUNTS_GROW = {"optimal_balanced", "repulsive_optimal", "downlink max_min"}


def on_the_stand_in(name, copies):
    with StandIn() as device:
        # The same drops again, so that the slowest is the same.
        drops = small_drops(2, device=DEVICE)[torch.arange(2).repeat(copies).to(DEVICE)]
        result = WORKLOADS[name](drops)
        assert result.device == DEVICE
        return result.cpu(), device.calls, device.syncs


@pytest.mark.parametrize("name", WORKLOADS)
@pytest.mark.slow
def test_every_path_stays_on_its_device_agrees_with_the_kernels_and_is_batched(name):
    result, calls, syncs = on_the_stand_in(name, 1)
    expected = WORKLOADS[name](small_drops(2))
    torch.testing.assert_close(result, expected, rtol=1e-5, atol=0 if "sampling" in name else 1e-12)
    if name not in COUNTS_GROW:
        _, more_calls, more_syncs = on_the_stand_in(name, 5)
        assert more_syncs == syncs
        assert more_calls <= 1.01 * calls  # torch makes a few more copies for some shapes


def test_the_papers_comparison_waits_for_the_host_rarely():
    with StandIn() as device:
        drops, system = cfgpu.sample_drops(16, device=DEVICE), cfgpu.System()
        for name in ("random", "greedy", "repulsive"):
            cfgpu.evaluate(drops, cfgpu.assign(name, drops, system), system)
    assert 0 < device.syncs < device.calls / 50


def test_the_stand_in_catches_each_kind_of_fault():
    with StandIn() as device:
        values = torch.ones(3, device=DEVICE)
        with pytest.raises(RuntimeError, match="two devices"):
            values + torch.arange(3)
        with pytest.raises((RuntimeError, TypeError)):
            values.numpy()
        assert device.syncs == 0
        assert float(values.sum()) == 3
        values.nonzero()
        values[values > 0]
        assert device.syncs == 3
