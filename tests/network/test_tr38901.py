import math
import warnings

import numpy as np
import pytest
import torch

import cfgpu
from tests.shared_data import ROOT, reference

NAMES = {"UMi": "tr38901_umi", "UMa": "tr38901_uma", "InH-open": "tr38901_inh"}


def at(distances, count=1, **keys):
    """One AP, and users at these distances on the ground."""
    users = torch.tensor([[d, 0.0] for d in distances], dtype=torch.float64).expand(count, -1, -1)
    return cfgpu.drops_from_positions(torch.zeros(1, 2), users, **keys)


def in_db(values):
    return 10 * values[:, 0].log10().numpy()


def reference_cases():
    for case in reference("tr38901"):
        if case["scenario"] in NAMES:
            heights = {"ap_height_m": case["ap_height_m"], "user_height_m": case["ue_height_m"]}
            yield case, {"propagation": NAMES[case["scenario"]], **heights}


def test_path_loss_equals_sionnas():
    for case, keys in reference_cases():
        for state, name in (("always", "path_loss_los_db"), ("never", "path_loss_nlos_db")):
            losses = case["expected"].get(name, [])
            for carrier, loss in zip(case["carrier_hz"], losses, strict=False):
                options = {"carrier_hz": carrier, "line_of_sight": state, "shadowing": "none"}
                drops = at(case["distance_2d_m"], **keys, **options)
                assert -in_db(drops.gain)[0] == pytest.approx(loss, abs=1e-6)


@pytest.mark.filterwarnings("ignore:user_height_m")
def test_line_of_sight_shares_equal_sionnas():
    for case, keys in reference_cases():
        share = (at(case["distance_2d_m"], 4000, **keys).k_factor[:, 0] > 0).double().mean(0)
        expected = np.minimum(case["expected"]["los_probability"], 1)
        assert (
            abs(share.numpy() - expected) <= 4 * (expected * (1 - expected) / 4000) ** 0.5 + 1e-3
        ).all()


@pytest.mark.parametrize("distance", [30.0, 900.0])
def test_the_street_canyon_is_the_reports_two_formulas(distance):
    direct, breakpoint_m = math.hypot(distance, 8.5), 4 * 9 * 0.5 * 3.5e9 / 299_792_458
    loss = 32.4 + 21 * math.log10(direct) + 20 * math.log10(3.5)
    if distance > breakpoint_m:
        loss += 19 * math.log10(direct) - 9.5 * math.log10(breakpoint_m**2 + 8.5**2)
    keys = {"carrier_hz": 3.5e9, "shadowing": "none", "line_of_sight": "always"}
    assert -in_db(at([distance], propagation="tr38901_umi", **keys).gain) == pytest.approx(loss)


@pytest.mark.parametrize(
    "name, spreads, k_factor, correlation",
    [
        ("umi", (4, 7.82), (9, 5), 0.5),
        ("uma", (4, 6), (9, 3.5), 0),
        ("inh", (3, 8.03), (7, 4), 0.5),
    ],
)
def test_shadowing_and_k_factors_have_the_reports_statistics(name, spreads, k_factor, correlation):
    drops = at([45.0], 20_000, propagation=f"tr38901_{name}")
    has_los, gain_db = (drops.k_factor > 0).flatten().numpy(), in_db(drops.gain).ravel()
    assert (gain_db[has_los].std(), gain_db[~has_los].std()) == pytest.approx(spreads, rel=0.04)
    k_db = in_db(drops.k_factor).ravel()[has_los]
    assert (k_db.mean(), k_db.std()) == pytest.approx(k_factor, abs=0.15)
    assert np.corrcoef(k_db, gain_db[has_los])[0, 1] == pytest.approx(correlation, abs=0.03)


@pytest.mark.parametrize("shadowing", ["independent", "users", "correlated", "none"])
def test_a_drop_depends_on_its_number_alone_and_positions_give_it_again(shadowing):
    keys = {"propagation": "tr38901_umi", "shadowing": shadowing}
    drops = cfgpu.sample_drops(4, aps=6, users=5, side_m=200, **keys)
    again = cfgpu.drops_from_positions(
        drops.ap_positions[2:], drops.user_positions[2:], wrap_m=200, first=2, **keys
    )
    torch.testing.assert_close(again.gain, drops.gain[2:], atol=0, rtol=1e-5)
    torch.testing.assert_close(again.k_factor, drops.k_factor[2:])


def test_the_link_takes_its_angles_from_the_drops_heights():
    keys = {"propagation": "tr38901_uma", "line_of_sight": "never", "side_m": 100}
    drops, system = cfgpu.sample_drops(2, aps=4, users=3, **keys), cfgpu.System(antennas=2)
    bare = cfgpu.Drops(drops.gain, drops.ap_positions, drops.user_positions, wrap_m=100)

    def sinr(drops, **link):
        return cfgpu.evaluate(drops, "oracle", system, fading="local_scattering", **link).sinr

    assert drops.k_factor is None
    assert sinr(drops).equal(sinr(bare, height_difference_m=23.5))
    assert sinr(drops, height_difference_m=3).equal(sinr(bare, height_difference_m=3))


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"propagation": "tr38901_umi", "carrier_hz": 3e11}, "carrier_hz=3e\\+11 is outside"),
        ({"propagation": "tr38901_umi", "ap_height_m": 30}, "ap_height_m=30 is outside"),
        ({"propagation": "tr38901_uma", "user_height_m": 20}, "1.5 to 13"),
        ({"propagation": "umi", "line_of_sight": "always"}, "does not change these gains"),
        ({"carrier_hz": 28e9}, "does not change these gains"),
    ],
)
def test_sizes_that_a_model_does_not_cover_warn(keys, words):
    with pytest.warns(UserWarning, match=words):
        cfgpu.sample_drops(1, **keys)


def test_ordinary_sizes_do_not_warn_and_impossible_ones_are_refused():
    with warnings.catch_warnings(action="error"):
        for name in NAMES.values():
            cfgpu.sample_drops(1, propagation=name, carrier_hz=3.5e9)
    with pytest.raises(cfgpu.InputError, match=r"carrier_hz=3\.5 "):
        cfgpu.sample_drops(1, propagation="tr38901_umi", carrier_hz=3.5)
    with pytest.raises(cfgpu.InputError, match="from 1 m above"):
        cfgpu.sample_drops(1, propagation="tr38901_umi", user_height_m=1)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_exports_keep_the_speeds_the_carrier_and_the_heights(suffix, tmp_path):
    keys = {"propagation": "tr38901_inh", "side_m": 50, "speed_mps": [1, 2, 3]}
    drops = cfgpu.sample_drops(2, aps=4, users=3, carrier_hz=6e9, **keys)
    cfgpu.write_drops(tmp_path / f"drops{suffix}", drops)
    read = cfgpu.read_drops(tmp_path / f"drops{suffix}", quiet=True)
    assert (read.carrier_hz, read.ap_height_m, read.user_height_m) == (6e9, 3, 1)
    assert read.speed_mps.equal(drops.speed_mps) and read.k_factor.equal(drops.k_factor)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_an_export_of_format_3_opens_whole(suffix):
    read = cfgpu.read_drops(ROOT / f"tests/formats/3/drops{suffix}", quiet=True)
    assert (read.carrier_hz, read.ap_height_m, read.user_height_m) == (3.5e9, 10, 1.5)
    assert read.speed_mps.tolist() == [[1.5, 30]]
    assert read.gain.flatten().tolist() == pytest.approx([1e-8, 2e-9, 3e-10, 4e-9], 1e-6, abs=0)
