"""Every power rule under every receiver and precoder."""

import numpy as np
import pytest
import torch

import cfgpu
from cfgpu.link.fading.channel import Channel
from cfgpu.link.link import DIRECTIONS
from cfgpu.link.power import alternating
from tests.by_hand import small_drops
from tests.shared_data import reference, system_of

SYSTEM = cfgpu.System(pilots=2, antennas=3)
DROPS = small_drops(3, 7, 5, propagation="umi")
LABELS = cfgpu.assign("scalable", DROPS, SYSTEM)
SCHEMES = [(link, name) for link, direction in DIRECTIONS.items() for name in direction.schemes]
GOALS = {
    "max_min": lambda rate: rate.amin(1),
    "sum_rate": lambda rate: rate.sum(1),
    "log_rate": lambda rate: rate.log().mean(1).exp(),
}


def evaluate(drops=DROPS, pilots=LABELS, **link):
    return cfgpu.evaluate(drops, pilots, SYSTEM, **{"serving": 3, "realisations": 16} | link)


@pytest.mark.slow
@pytest.mark.parametrize(("link", "receiver"), SCHEMES)
def test_each_optimiser_is_the_best_rule_by_its_own_goal(link, receiver, on_the_same_draws):
    rules = DIRECTIONS[link].powers
    results = {rule: evaluate(link=link, receiver=receiver, power=rule) for rule in rules}
    for rule, result in results.items():
        spent = result.power if link == "uplink" else result.ap_power.sum(2)
        assert (spent <= 1 + 1e-9).all() and (result.power >= 0).all()
        assert rule == "max_min" or result.bound is None
    for rule, goal in GOALS.items():
        best = torch.stack([goal(result.throughput) for result in results.values()]).amax(0)
        assert (goal(results[rule].throughput) > 0.998 * best).all()
    if (bound := results["max_min"].bound) is not None:
        assert all((result.sinr.amin(1) <= bound).all() for result in results.values())
    is_proved = link == "downlink" or receiver in ("mr", "mr_lsfd", "mmse", "fzf", "pzf", "ppzf")
    assert (bound is not None) == is_proved


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["sum_rate", "log_rate"])
@pytest.mark.parametrize("receiver", DIRECTIONS["uplink"].schemes)
def test_gradient_ascent_gains_next_to_nothing_in_the_uplink(rule, receiver, on_the_same_draws):
    result = evaluate(receiver=receiver, power=rule)
    level = result.power.clamp_min(1e-9).log().requires_grad_()
    optimizer = torch.optim.Adam([level], lr=0.05, maximize=True)
    for _ in range(12):
        optimizer.zero_grad()
        value = GOALS[rule](evaluate(receiver=receiver, power=level.exp()).throughput)
        assert (value < 1.002 * GOALS[rule](result.throughput)).all()
        value.log().sum().backward()
        optimizer.step()
        level.data.clamp_(max=0)


@pytest.mark.slow
@pytest.mark.parametrize("link", DIRECTIONS)
@pytest.mark.parametrize("receiver", ["local_mmse_partial", "mmse"])
def test_the_least_rate_is_what_the_same_powers_give_on_any_other_draws(link, receiver):
    drops = small_drops(150, 7, 5, propagation="umi", dtype=torch.float32)
    keys = {"link": link, "receiver": receiver, "pilots": cfgpu.assign("scalable", drops, SYSTEM)}
    chosen = evaluate(drops, **keys)
    power = chosen.power if link == "uplink" else chosen.ap_power
    fresh = [evaluate(drops, power=power, seed=seed, **keys).throughput for seed in (1, 2, 3)]
    ratio = chosen.throughput.amin(1).mean() / torch.stack(fresh).amin(2).mean()
    assert ratio.item() == pytest.approx(1, abs=0.035)
    assert chosen.bound is None or (chosen.sinr.amin(1) < chosen.bound).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_uplink_with_lsfd_reaches_the_stored_optima(dtype):
    for case in reference("downlink_power"):
        drops, system = (
            cfgpu.Drops(torch.tensor(case["gain"], dtype=dtype)),
            system_of(case, uplink_share=1),
        )
        link, expected = (
            {"receiver": "mr_lsfd", "serving": case["serving"]},
            case["expected"]["uplink"],
        )
        fair = cfgpu.evaluate(drops, case["pilots"], system, **link)
        optimum = 2 ** (min(expected["max_min"]["SE"]) / (1 - case["tau_p"] / case["tau_c"])) - 1
        assert optimum * (1 - 1e-9) <= fair.bound < 1.001 * fair.sinr.min()
        total = cfgpu.evaluate(drops, case["pilots"], system, power="sum_rate", **link)
        assert total.spectral_efficiency.sum() > 0.9995 * expected["sum_se"]["sum"]


@pytest.mark.slow
def test_cells_give_the_books_cellular_and_small_cell_rates():
    for case in reference("cellular"):
        cellular = {"antennas": case["base_station_antennas"], "gain": case["base_station_gain"]}
        for key, network in (("SE_small", case), ("SE_cellular", case | cellular)):
            link = {"serving": 1, "receiver": "mmse", "power": "full", "realisations": 2000}
            drops, system = (
                cfgpu.Drops(np.array(network["gain"])),
                system_of(network, uplink_share=1),
            )
            found = cfgpu.evaluate(drops, case["pilots"], system, **link).spectral_efficiency[0]
            error = found.numpy() - case["second_estimate"][key]
            assert (abs(error) < 5 * np.array(case["standard_error"][key])).all()


@pytest.mark.slow
@pytest.mark.parametrize("rule", GOALS)
@pytest.mark.parametrize(
    ("link", "receiver"),
    [("uplink", "mr_lsfd_partial"), ("uplink", "pzf"), ("downlink", "mr"), ("downlink", "mmse")],
)
def test_pilots_and_pilot_powers_can_be_optimised_under_it(link, receiver, rule):
    keys = {"link": link, "receiver": receiver, "power": rule, "serving": "dcc", "realisations": 32}
    start = torch.tensor([0, 0, 0, 0, 1])
    searched = cfgpu.assign("rate_search", DROPS, SYSTEM, start=start, **keys)
    tuned = cfgpu.optimize_pilot_power(start, DROPS, SYSTEM, steps=4, **keys)
    before = evaluate(pilots=start, **keys).throughput.sum()
    assert evaluate(pilots=searched, **keys).throughput.sum() > before
    assert evaluate(pilots=start, pilot_power=tuned.pilot_power, **keys).throughput.sum() > before


@pytest.mark.slow
@pytest.mark.parametrize("fading", ["rayleigh", "local_scattering"])
@pytest.mark.parametrize("receiver", ["local_mmse_partial", "mmse_partial"])
def test_rounds_that_start_on_fewer_draws_end_far_within_the_sampling_error(
    receiver, fading, monkeypatch
):
    drops = small_drops(20, 7, 5, propagation="umi", dtype=torch.float32)
    keys = {"pilots": cfgpu.assign("scalable", drops, SYSTEM), "realisations": 64}
    keys |= {"receiver": receiver, "fading": fading}
    judged = evaluate(drops, **keys).sinr
    monkeypatch.setattr(Channel, "for_choosing", Channel.detached)
    quick = evaluate(drops, **keys).sinr.amin(1)
    monkeypatch.setattr(alternating, "_LEAST_TO_SPLIT", 65)
    best = evaluate(drops, **keys).sinr.amin(1)
    by_rounds, by_sampling = 1 - quick / best, 1 - judged.amin(1) / best
    assert by_rounds.mean() < by_sampling.mean() / 4 and by_rounds.max() < by_sampling.max() / 4
