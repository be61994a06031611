"""What the GPU's path launches. These are counts, so they are the same on every machine."""

import subprocess
import sys
from functools import partial

import pytest
import torch

import cfgpu
from cfgpu.backends.dispatch import use_backend
from cfgpu.backends.memory import chunks_of
from cfgpu.benchmark.speed_map import Row
from cfgpu.benchmark.traffic import Traffic, traffic_of
from cfgpu.benchmark.workloads import Comparison
from cfgpu.core import checkpoint
from cfgpu.network.geometry import pairwise_distance


def test_operators_kernels_waits_and_bytes_are_counted():
    values, points = torch.ones(100), torch.ones(3, 5, 2)
    counted = traffic_of(lambda: float((values[:50] * 2).sum()), kernels=False)
    assert counted == Traffic(launches=2, synchronisations=1, moved_bytes=200 + 200 + 200 + 4)
    counted = traffic_of(lambda: pairwise_distance(points, None), kernels=True)
    assert counted == Traffic(launches=1, synchronisations=0, moved_bytes=4 * (30 + 75))


@pytest.mark.slow
def test_the_comparison_keeps_to_its_budget_with_triton_and_not_with_eager_torch():
    job = Comparison(40, 100, 40, cfgpu.System(), torch.device("cpu"), torch.float32)
    triton, eager = (traffic_of(job.whole, kernels=kernels) for kernels in (True, False))
    assert triton.launches <= 150 < eager.launches
    assert triton.synchronisations <= 10 < eager.synchronisations
    assert triton.moved_bytes <= 40 * 0.5e6 < eager.moved_bytes


@pytest.mark.slow
@pytest.mark.parametrize("power", ["max_min", "full"])
@pytest.mark.parametrize("method", ["rate_search", "learned"])
def test_the_searches_on_rates_take_at_most_500_launches(method, power):
    def work():
        cfgpu.assign(method, cfgpu.sample_drops(10), cfgpu.System(), power=power)

    checkpoint._built.cache_clear()  # so that reading the checkpoint counts too
    assert traffic_of(work, kernels=True).launches <= 500


@pytest.mark.slow
def test_work_on_the_cpu_and_the_count_of_launches_need_no_triton():
    code = (
        "import sys; sys.modules['triton'] = None; import cfgpu\n"
        "from cfgpu.benchmark.traffic import traffic_of\n"
        "work = lambda: cfgpu.assign('rate_search', cfgpu.sample_drops(2), cfgpu.System())\n"
        "work(); assert traffic_of(work, kernels=True).launches"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("link", "variable", "most"),
    [
        ({"power": "max_min", "serving": "dcc"}, None, 50),
        ({"power": "full", "pilot_power": [0.5] * 8}, None, 50),
        ({"power": "proportional", "link": "downlink"}, None, 30),
        ({"power": "max_min", "link": "downlink"}, None, 250),
        ({"power": "full"}, "gain", 50),
    ],
    ids=str,
)
@pytest.mark.slow
def test_masks_pilot_powers_the_downlink_and_gradients_take_few_launches(link, variable, most):
    job = Comparison(2, 20, 8, cfgpu.System(pilots=3), torch.device("cpu"), torch.float32)
    work = Row("paper", 2, link, variable=variable).work(job)
    assert (
        traffic_of(work, kernels=True).launches <= most < traffic_of(work, kernels=False).launches
    )


@pytest.mark.parametrize("receiver", ["local_mmse", "mmse_partial"])
def test_on_a_gpu_more_realisations_launch_only_the_random_numbers_of_their_streams(receiver):
    drops, system = cfgpu.sample_drops(2, aps=6, users=4), cfgpu.System(pilots=2, antennas=2)

    def sinr(count):
        link = {"receiver": receiver, "power": "full", "serving": 3, "realisations": count}
        return cfgpu.evaluate(drops, [0, 1, 0, 1], system, **link).sinr

    few, many = (traffic_of(partial(sinr, count), kernels=True).launches for count in (16, 60))
    assert many - few == 6
    with use_backend("torch"):
        in_eights = sinr(60)
        with chunks_of(10**9):
            torch.testing.assert_close(sinr(60), in_eights)
