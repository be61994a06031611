import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch

import cfgpu
from tests.by_hand import RHO, small_drops
from tests.shared_data import reference, system_of

SYSTEM = cfgpu.System(pilots=3, antennas=2, coherence_samples=40, uplink_share=1)
LABELS = torch.tensor([0, 1, 2, 0, 1])
SPEEDS = torch.tensor([0.0, 60, 120, 30, 180], dtype=torch.float64)
PER_SPEED = 2e9 * 5e-6 / 299_792_458


def network(count=2, **keys):
    return small_drops(count, aps=4, users=5, side_m=250, **keys)


def evaluate(drops, **link):
    return cfgpu.evaluate(drops, LABELS, SYSTEM, **{"speed_mps": SPEEDS} | link)


def correlations():
    """r[k, n]."""
    phase = 2 * math.pi * PER_SPEED * SPEEDS.numpy()[:, None]
    return scipy.special.j0(phase * (3 - LABELS.numpy()[:, None])) * scipy.special.j0(
        phase * np.arange(37)
    )


def test_maximum_ratio_equals_the_authors_code():
    for case in reference("ageing"):
        powers = {name: case[name] for name in ("pilot_power_w", "data_power_w", "ap_power_w")}
        system, correlation = system_of(case, uplink_share=1, **powers), None
        if case["fading"] == "correlated":
            correlation = np.add(case["correlation_real"], 1j * np.array(case["correlation_imag"]))
        speeds = np.array(case["normalised_doppler"]) / PER_SPEED
        gain = np.broadcast_to(case["gain"], (len(speeds), *np.shape(case["gain"]))).copy()
        drops = cfgpu.Drops(gain, correlation=correlation, speed_mps=speeds)
        uplink, share = (
            case["expected"]["uplink"],
            np.divide(case["downlink_power_w"], system.ap_power_w),
        )
        for expected, link in [
            (uplink["SE_MR_dist"], {"power": "full"}),
            (uplink["SE_opt_MR"], {"power": "full", "receiver": "mr_lsfd"}),
            (
                uplink["SE_opt_MR_power_fraction"],
                {"power": case["power_fraction"], "receiver": "mr_lsfd"},
            ),
            (case["expected"]["downlink"]["SE_MR"], {"link": "downlink", "power": share}),
        ]:
            for rows in (slice(None), *range(len(drops))):  # a batch's speeds choose its samples
                keys = link | {"power": share[rows]} if "link" in link else link
                found = cfgpu.evaluate(drops[rows], case["pilots"], system, **keys)
                found = found.spectral_efficiency.numpy().squeeze()
                assert found == pytest.approx(np.array(expected)[rows], rel=1e-6)


def simulated(drops, link, receiver, draws=6000):
    """Send pilots through channels that age, and average over the samples. Full or equal power."""
    rng, (aps, users) = np.random.default_rng(0), drops.gain.shape[1:]
    snr, same = RHO * drops.gain[0].numpy(), np.equal.outer(LABELS.numpy(), LABELS.numpy())

    def normal(*shape):
        return (rng.normal(size=(*shape, 2)) @ [1, 1j]) / 2**0.5

    def channels():
        return normal(draws, aps, 2, users) * snr[:, None] ** 0.5

    first, noise = channels(), normal(draws, aps, 2, 3)[..., LABELS.numpy()]
    gamma = 3 * snr**2 / (3 * snr @ same + 1)
    estimate = (3**0.5 * first @ same + noise) * (gamma / snr / 3**0.5)[:, None]

    def combiners(r):
        if receiver == "mr":
            return estimate
        aged, load = estimate * r, (snr - r**2 * gamma).sum(1) + 1
        if receiver == "local_mmse":
            return np.linalg.solve(
                aged @ aged.conj().mT + load[:, None, None] * np.eye(2), estimate
            )
        stacked, right = aged.reshape(draws, -1, users), estimate.reshape(draws, -1, users)
        matrix = stacked @ stacked.conj().mT + np.diag(load.repeat(2))
        return np.linalg.solve(matrix, right).reshape(estimate.shape)

    beams, rates = combiners(np.ones(users)), []
    beams = beams / (users * (abs(beams) ** 2).sum(2).mean(0))[:, None] ** 0.5 * 2**0.5
    for r in correlations().T:
        now = r * first + (1 - r**2) ** 0.5 * channels()
        v = beams if link == "downlink" else combiners(r)
        if link == "downlink":
            gains = np.einsum("dmnk,dmnj->dkj", now.conj(), v)
            signal = abs(gains.mean(0).diagonal()) ** 2
            rates.append(np.log2(1 + signal / ((abs(gains) ** 2).mean(0).sum(1) - signal + 1)))
        elif receiver == "mmse":
            received = abs(np.einsum("dmnk,dmnj->dkj", v.conj(), estimate * r)) ** 2
            rest = np.einsum("dmnk,m->dk", abs(v) ** 2, (snr - r**2 * gamma).sum(1) + 1)
            signal = received.diagonal(0, 1, 2)
            rates.append(np.log2(1 + signal / (received.sum(2) - signal + rest)).mean(0))
        else:
            gains, sinr = np.einsum("dmnk,dmnj->kmdj", v.conj(), now), []
            for k, gain in enumerate(gains):
                mean, flat = gain[..., k].mean(1), gain.reshape(aps, -1)
                rest = flat @ flat.conj().T / draws - np.outer(mean, mean.conj())
                rest += np.diag((abs(v[..., k]) ** 2).sum(2).mean(0))
                a = np.ones(aps) if receiver == "mr" else np.linalg.solve(rest, mean)
                sinr.append(abs(a.conj() @ mean) ** 2 / (a.conj() @ rest @ a).real)
            rates.append(np.log2(1 + np.array(sinr)))
    return np.sum(rates, 0) / 40


@pytest.mark.slow
@pytest.mark.parametrize("receiver", ["mr", "local_mmse", "mmse"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_rates_equal_a_simulation_of_channels_that_age(link, receiver):
    drops = network(1)
    expected = simulated(drops, link, receiver)
    power = "full" if link == "uplink" else torch.full((4, 5), 0.2)
    keys = {"link": link, "receiver": receiver, "power": power, "realisations": 4000}
    # Matrices that are nearly the identity take the code for correlated fading.
    matrices = torch.tensor([[1, 1e-6], [1e-6, 1]]).expand(4, 5, 2, 2)
    for given in (drops, cfgpu.Drops(drops.gain, correlation=matrices)):
        found = evaluate(given, **keys).spectral_efficiency[0].numpy()
        assert found == pytest.approx(expected, rel=0.05, abs=0.01)
    static = evaluate(drops, ageing=False, **keys).spectral_efficiency[0].numpy()
    assert static != pytest.approx(expected, rel=0.05, abs=0.01)


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_at_rest_or_with_ageing_off_nothing_changes_to_the_bit(link):
    static = cfgpu.evaluate(network(), LABELS, SYSTEM, link=link).sinr
    moving = network(speed_mps=30)
    assert evaluate(moving, link=link, speed_mps=0).sinr.equal(static)
    assert evaluate(moving, link=link, speed_mps=None, ageing=False).sinr.equal(static)
    carried = evaluate(network(speed_mps=30, carrier_hz=4e9), link=link, speed_mps=None).sinr
    torch.testing.assert_close(carried, evaluate(network(), link=link, speed_mps=60).sinr)
    assert (carried < static).all()


LINKS = [
    {"receiver": "mr"},
    {"receiver": "mr_lsfd", "serving": 3},
    {"receiver": "pzf"},
    {"link": "downlink"},
    {"link": "downlink", "receiver": "pzf"},
    *(
        pytest.param(link, marks=pytest.mark.slow)
        for link in (
            {"fading": "rician"},
            {"fading": "rician", "known_phase": False, "receiver": "mr_lsfd"},
            {"fading": "rician", "link": "downlink"},
            {"fading": "rician", "known_phase": False, "receiver": "mmse_partial", "serving": 3},
            {"fading": "local_scattering", "receiver": "local_mmse"},
            {"fading": "local_scattering", "link": "downlink", "receiver": "local_mmse"},
            {"fading": "local_scattering", "link": "downlink", "receiver": "mmse"},
        )
    ),
]


@pytest.mark.parametrize("link", LINKS, ids=str)
def test_slow_users_get_the_static_rates_and_power_control_sees_the_ageing(link):
    drops, link = network(), link | {"realisations": 400}
    creeping = evaluate(drops, power="full", speed_mps=1e-3, **link).sinr
    static = evaluate(drops, power="full", ageing=False, **link).sinr
    torch.testing.assert_close(creeping, static, rtol=1e-6, atol=0)

    is_drawn = "mmse" in link.get("receiver", "")
    even = evaluate(drops, power="max_min", **link).sinr
    assert (even.amax(1) / even.amin(1) < (1.35 if is_drawn else 1 + 1e-5)).all()
    full, best = (evaluate(drops, power=rule, **link).sinr for rule in ("full", "sum_rate"))
    assert (even.amin(1) > full.amin(1)).all()
    assert (best.log1p().sum(1) > full.log1p().sum(1) * (0.99 if is_drawn else 1 - 1e-9)).all()


@pytest.mark.parametrize("rule", ["max_min", "log_rate"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_a_general_optimiser_finds_no_better_powers(link, rule):
    drops = network(1)
    found = evaluate(drops, link=link, power=rule)
    start = (found.power if link == "uplink" else found.ap_power)[0].numpy()

    def levels(roots):
        power = np.clip(roots[:-1].reshape(start.shape) ** 2, 1e-12, 1)
        power = power / np.maximum(power.sum(-1, keepdims=True), 1) ** (link == "downlink")
        nats = evaluate(drops, link=link, power=power).sinr[0].log1p().log().numpy()
        return nats if rule == "max_min" else nats.mean(keepdims=True)

    first = np.append(start.ravel() ** 0.5, 0)
    first[-1] = ours = levels(first).min()
    better = scipy.optimize.minimize(
        lambda x: -x[-1],
        first,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: levels(x) - x[-1]},
        options={"maxiter": 12},
    )
    assert levels(better.x).min() < ours + 1e-3


@pytest.mark.parametrize(
    "link",
    [
        {"power": "full"},
        {"power": "max_min"},
        {"power": "max_min", "receiver": "mr_lsfd"},
        {"power": "max_min", "receiver": "mr_lsfd", "fading": "rician"},
        {"power": "full", "link": "downlink"},
        {"power": "max_min", "link": "downlink"},
        pytest.param({"power": "full", "receiver": "mmse"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_gradients_in_the_gains_and_the_speeds_equal_finite_differences(link):
    placed = network(1)
    gain, positions = placed.gain, (placed.ap_positions, placed.user_positions)

    def rate(gain_scale, speed_scale):
        drops = cfgpu.Drops(gain * gain_scale, *positions, speed_mps=SPEEDS * speed_scale)
        return evaluate(drops, speed_mps=None, realisations=8, **link).sinr.mean()

    scales = (torch.ones_like(x, requires_grad=True) for x in (gain, SPEEDS))
    assert torch.autograd.gradcheck(rate, tuple(scales), eps=1e-3, rtol=2e-3, fast_mode=True)


def test_later_pilots_are_fresher_so_no_optimum_is_claimed():
    drops, link = network(4), {"speed_mps": SPEEDS, "power": "full"}
    turned = cfgpu.evaluate(drops, 2 - LABELS, SYSTEM, **link).sinr
    assert (turned[:, 3] > evaluate(drops, power="full").sinr[:, 3]).all()
    for method in ("exhaustive", "optimal_balanced"):
        solution = cfgpu.solve(method, drops, SYSTEM, **link)
        assert not solution.proved.any() and solution.bound is None


@pytest.mark.parametrize("power", ["full", "max_min"])
def test_rate_search_gains_by_knowing_the_speeds(power):
    drops = small_drops(40, aps=20, users=12, speed_mps=[0, 0, 300] * 4)
    system = cfgpu.System(pilots=6, coherence_samples=20)
    blind, seeing = (
        cfgpu.assign("rate_search", drops, system, power=power, ageing=sees)
        for sees in (False, True)
    )
    rates = [cfgpu.evaluate(drops, x, system, power=power).throughput for x in (blind, seeing)]
    assert rates[1].mean() > 1.002 * rates[0].mean()


@pytest.mark.parametrize(
    "link, words",
    [
        ({"speed_mps": -1}, "speed_mps=-1"),
        ({"speed_mps": "fast"}, "speed_mps"),
        ({"speed_mps": [1, 2]}, "speed_mps has shape"),
        ({"sample_s": 0}, "sample_s=0"),
        ({"receiver": "mmse", "averaging": "deterministic"}, "averaging=sampled, or ageing=false"),
    ],
)
def test_bad_settings_are_refused(link, words):
    with pytest.raises(cfgpu.InputError, match=words):
        evaluate(network(), **link)


@pytest.mark.parametrize("link", [{"carrier_hz": 28e9}, {"sample_s": 1e-6}])
def test_a_key_of_ageing_warns_if_nobody_moves(link):
    with pytest.warns(UserWarning, match="changes nothing for users at rest"):
        evaluate(network(), speed_mps=None, **link)
