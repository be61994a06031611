"""With more pilots than users, only the pilots in use are worked on, and no result changes."""

import pytest
import torch

import cfgpu
from cfgpu.link.fading.channel import Channel


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        {"receiver": "mr", "power": "max_min", "serving": "dcc"},
        {"receiver": "mr_lsfd", "fading": "local_scattering", "speed_mps": 40},
        {"receiver": "local_mmse", "serving": "dcc"},
        {"receiver": "local_mmse", "fading": "rician", "known_phase": False, "link": "downlink"},
        {"receiver": "mmse_partial", "fading": "local_scattering", "serving": 3},
        {"receiver": "mmse", "averaging": "deterministic"},
        {"receiver": "pzf"},
    ],
    ids=str,
)
def test_leaving_out_unused_pilots_changes_no_sinr(link, backend, monkeypatch):
    drops = cfgpu.sample_drops(2, aps=5, users=4, dtype="float64")
    system, pilots = cfgpu.System(pilots=11, antennas=3), [[7, 2, 7, 10], [0, 9, 4, 4]]
    keys = {"power": "full", "realisations": 19} | link
    found = cfgpu.evaluate(drops, pilots, system, **keys).sinr
    monkeypatch.setattr(Channel, "_has_spare_pilots", False)
    torch.testing.assert_close(found, cfgpu.evaluate(drops, pilots, system, **keys).sinr)


@pytest.mark.parametrize("method", ["repulsive", "rate_search", "learned", "k_means", "structured"])
def test_thousands_of_pilots_give_a_plan_as_good_as_a_pilot_for_each_user(method):
    drops = cfgpu.sample_drops(3, aps=8, users=5)
    system = cfgpu.System(pilots=20_000, coherence_samples=40_000)
    found, alone = (
        cfgpu.evaluate(drops, pilots, system, power="full").throughput.sum(1)
        for pilots in (cfgpu.assign(method, drops, system, power="full"), "oracle")
    )
    assert (found >= alone * (1 - 1e-5)).all()


def test_a_search_keeps_a_pinned_user_on_a_high_pilot():
    drops, system = cfgpu.sample_drops(1, aps=8, users=3), cfgpu.System(pilots=150)
    live = {"start": [140, 140, -1], "pinned": [True, False, False]}
    assert cfgpu.assign("rate_search", drops, system, power="full", **live)[0, 0] == 140
