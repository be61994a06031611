import gzip
import math
import re

import numpy as np
import pytest
import torch

import cfgpu
from cfgpu.backends.dispatch import use_backend
from cfgpu.network.geometry import shortest

MODELS = ["straight", "waypoint", "gauss_markov"]
SMALL = {"aps": 5, "users": 4, "speed_mps": 15}


def only_shadowing(distance_m, normal):
    return normal(*distance_m.shape[1:]) - 50


@pytest.mark.parametrize("mobility", MODELS)
@pytest.mark.parametrize("propagation", ["umi", "tr38901_umi"])
def test_a_track_depends_on_the_seed_and_its_number_alone(mobility, propagation):
    keys = SMALL | {"mobility": mobility, "propagation": propagation, "dtype": torch.float64}
    many = cfgpu.sample_tracks(4, time_steps=9, **keys)
    last = list(many)[5].gain
    assert many[-4].gain.equal(last) and many[2].gain.equal(list(many)[2].gain)
    with use_backend("torch"):
        one = cfgpu.sample_tracks(1, first=3, time_steps=6, **keys)[5]
    torch.testing.assert_close(one.gain, last[3:], rtol=1e-6, atol=0)
    assert not cfgpu.sample_tracks(4, seed=1, **keys)[5].gain.equal(last)


def test_a_track_starts_as_the_drop_of_its_number_and_at_rest_stays_so():
    tracks, drops = cfgpu.sample_tracks(3, speed_mps=0), cfgpu.sample_drops(3)
    assert tracks[0].gain.equal(drops.gain) and tracks[4].gain.equal(drops.gain)


@pytest.mark.parametrize("mobility", MODELS)
def test_users_go_at_their_speed_and_stay_in_the_area(mobility):
    keys = {"mobility": mobility, "step_s": 0.1, "side_m": 300, "dtype": torch.float64}
    tracks = cfgpu.sample_tracks(300, time_steps=30, **SMALL, **keys)
    places = torch.stack([drops.user_positions for drops in tracks])
    assert shortest(places.diff(dim=0), 300).norm(dim=-1).mean() == pytest.approx(1.5, rel=0.04)
    assert tracks[9].speed_mps.mean() == pytest.approx(15, rel=0.05)
    assert places.min() >= 0 and places.max() <= 300
    # The variance along an axis is 1/12 for uniform users. Waypoints crowd the centre at once.
    spread = (places[[0, -1]] / 300).flatten(1).var(1)
    assert spread.tolist() == pytest.approx([0.055 if mobility == "waypoint" else 1 / 12] * 2, 0.1)


def test_a_path_does_not_depend_on_the_step():
    def place(mobility, steps):
        keys = {"mobility": mobility, "step_s": 60 / steps, "side_m": 200}
        return cfgpu.sample_tracks(3, time_steps=steps + 1, **SMALL, **keys)[-1].user_positions

    for mobility in MODELS[:2]:
        torch.testing.assert_close(place(mobility, 1), place(mobility, 40), atol=1e-3, rtol=0)
    for steps in (1, 20):  # Ornstein and Uhlenbeck's mean square way, after two memories
        keys = {"mobility": "gauss_markov", "step_s": 20 / steps, "side_m": 1e5}
        tracks = cfgpu.sample_tracks(2000, time_steps=steps + 1, **SMALL, **keys)
        way = shortest(tracks[0].user_positions - tracks[-1].user_positions, 1e5)
        expected = 2 * 15**2 * 2 / math.pi * 10**2 * (1 + math.exp(-2))
        assert way.square().mean() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("steps", [1, 10])
@pytest.mark.parametrize(
    "keys, spread_db, distance_m",
    [
        ({"propagation": "umi"}, 4, 20),
        ({"propagation": "umi", "decorrelation_m": 60}, 4, 60),
        ({"propagation": "tr38901_umi", "line_of_sight": "never"}, 7.82, 13),
        ({"propagation": "tr38901_uma", "line_of_sight": "always"}, 4, 37),
        ({"propagation": "umi", "shadowing": "users"}, 4, 9 / math.log(2)),
        ({"propagation": only_shadowing}, 1, 20),
    ],
)
def test_shadowing_has_the_models_spread_and_correlation_distance(
    keys, spread_db, distance_m, steps
):
    timing = {"time_steps": steps + 1, "step_s": 1 / steps}
    tracks = cfgpu.sample_tracks(300, **SMALL, **timing, **keys)

    def shadow(drops):
        if keys["propagation"] is only_shadowing:
            return 10 * drops.gain.log10().flatten()
        model = {k: keys[k] for k in keys.keys() & {"propagation", "line_of_sight"}}
        places = drops.ap_positions, drops.user_positions
        plain = cfgpu.drops_from_positions(*places, wrap_m=1000, shadowing="none", **model)
        return 10 * (drops.gain / plain.gain).log10().flatten()

    first, last = shadow(tracks[0]), shadow(tracks[-1])
    assert last.std() == pytest.approx(spread_db, rel=0.04)
    assert np.corrcoef(first, last)[0, 1] == pytest.approx(math.exp(-15 / distance_m), abs=0.04)


def test_line_of_sight_changes_smoothly():
    keys = {"propagation": "tr38901_umi", "side_m": 150, "step_s": 0.1}
    has_los = torch.stack([d.k_factor > 0 for d in cfgpu.sample_tracks(50, **SMALL, **keys)])
    assert has_los.diff(dim=0).double().mean() < 0.1 < (has_los[0] ^ has_los[-1]).double().mean()


# The van drives throughout. Anna comes at 11 s, is away at 13 s, and is back at 14 s.
ROWS = [
    (time, name, x, y)
    for time in range(10, 15)
    for name, x, y in (("van", 5.5 * time, -20), ("anna", 100, 2 * time))
    if name == "van" or time in (11, 12, 14)
]
CSV = "time,name,x,y\n" + "".join("{},{},{},{}\n".format(*row) for row in ROWS)
XML = "<fcd-export>{}</fcd-export>".format(
    "".join(
        f'<timestep time="00:00:{time}">'
        + "".join(f'<vehicle id="{n}" x="{x}" y="{y}"/>' for t, n, x, y in ROWS if t == time)
        + "</timestep>"
        for time in range(10, 15)
    )
)
SUMOS = "vehicle_y;timestep_time;vehicle_speed;vehicle_id;vehicle_x\n" + "".join(
    f"{y};{time};3;{name};{x}\n" for time, name, x, y in ROWS
)


def traced(tmp_path, text, name="trace.csv", **keys):
    data = text.encode()
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    return cfgpu.sample_tracks(2, aps=6, mobility=tmp_path / name, **keys)


@pytest.mark.parametrize(
    "name, text",
    [
        ("trace.csv", CSV),
        ("trace.xml", XML),
        ("trace.xml.gz", XML),
        ("sumo.csv.gz", SUMOS),
        ("title.csv", "Drive test 7\n\n" + CSV.replace("time,name,x,y", "Time (s),ID,X [m],y_m")),
        ("units.csv", CSV.replace("y\n", "y\ns,,m,m\n", 1)),
        ("iso.csv", re.sub(r"(?m)^(\d+),", r"2031-02-01T23:59:\1+01:00,", CSV)),
        ("dated.csv", re.sub(r"(?m)^(\d+),", r"01/02/2031 9:30:\1 PM,", CSV)),
        ("epoch.csv", re.sub(r"(?m)^(\d+),", r"19000000\1.1,", CSV)),
        ("german.csv", CSV.replace(",", ";").replace(".", ",").replace("\n", "\r\n")),
    ],
)
def test_a_trace_is_replayed_and_its_users_come_and_go(name, text, tmp_path):
    tracks = traced(tmp_path, text, name, step_s=0.5)
    assert tracks.present.tolist() == [[True, step in (2, 3, 4, 8)] for step in range(9)]
    assert tracks[3].user_names == ("van", "anna")
    assert tracks[3].user_positions[1].tolist() == [[63.25, -20], [100, 23]]
    assert tracks[3].speed_mps[0].tolist() == [5.5, 2]
    assert (tracks[5].gain[..., 0] > 0).all() and (tracks[5].gain[..., 1] == 0).all()
    aps = tracks[0].ap_positions
    assert (aps >= torch.tensor([53, -20])).all() and (aps <= torch.tensor([102, 28])).all()


def test_a_trace_may_cross_midnight_and_have_another_encoding(tmp_path):
    text = "time,name,x,y\n2031-02-01 23:59:59,Иван,0,0\n2031-02-02 00:00:01,Иван,6,8\n"
    (path := tmp_path / "a.csv").write_bytes(text.encode("cp1251"))
    tracks = cfgpu.sample_tracks(1, aps=2, mobility=path, encoding="cp1251")
    assert (tracks.step_s, tracks[0].speed_mps.item(), tracks[0].user_names) == (2, 5, ("Иван",))


@pytest.mark.parametrize("name", ["a.csv", "a.xml", "a.csv.gz", "a.xml.gz"])
def test_a_trace_beyond_the_limit_is_refused_however_it_is_packed(name, tmp_path, monkeypatch):
    monkeypatch.setattr("cfgpu.io.cells._MAX_BYTES", 2000)
    with pytest.raises(cfgpu.InputError, match="which is the limit"):
        traced(tmp_path, (XML if "xml" in name else CSV) + "\n" * 2000, name)


def test_degrees_are_projected_when_they_are_declared(tmp_path):
    text = "time,name,x,y\n0,a,11.5,60.0\n10,a,11.502,60.001\n"
    with pytest.raises(cfgpu.InputError, match="set trace_units=degrees"):
        traced(tmp_path, text)
    start, end = (d.user_positions[0, 0] for d in traced(tmp_path, text, trace_units="degrees"))
    assert (end - start).tolist() == pytest.approx([111.2, 111.2], rel=0.005)


@pytest.mark.parametrize(
    "text, keys, words",
    [
        (CSV.replace("name", "colour"), {}, "no column name"),
        (CSV.replace("x,y", "lon,lat"), {}, "holds degrees"),
        (CSV.replace("time", "time_ms"), {}, "not in seconds"),
        (CSV + "3,van,0,0\n", {}, "line 10: the times of van are out of order"),
        (CSV + "20,van,0\n", {}, "line 10 has nothing for y"),
        (CSV + "#N/A,van,0,0\n", {}, "line 10 has '#N/A'"),
        (CSV + "20,Van,0,0\n", {}, "van and Van differ only in case"),
        (CSV.replace("y\n", "y\ns,,km,km\n", 1), {}, "not in seconds or metres"),
        (re.sub(r"(?m)^(\d+),", r"19000000\g<1>000,", CSV), {}, "too large for seconds"),
        ("t,id,x,y\n1/2/31 23:59:59,a,0,0\n2/2/31 0:00:00,a,9,9", {}, "day or the month first"),
        ("t,id,x,y\n47880.39583,a,0,0\n47880.39584,a,9,9", {}, "times are days"),
        ("", {}, "empty"),
        (XML[:-30], {"name": "cut.xml"}, "cannot be read"),
        (CSV, {"time_steps": 6}, "5 steps of 1 s"),
        (CSV, {"speed_mps": 3}, "leave out users and speed_mps"),
    ],
)
def test_a_bad_trace_gets_one_line(text, keys, words, tmp_path):
    with pytest.raises(cfgpu.InputError, match=words) as error:
        traced(tmp_path, text, **keys)
    assert "\n" not in str(error.value)


def test_bad_and_unread_settings_are_named():
    with pytest.raises(cfgpu.InputError, match="did you mean waypoint"):
        cfgpu.sample_tracks(1, mobility="waypoints")
    with pytest.raises(cfgpu.InputError, match="did you mean time_steps"):
        cfgpu.sample_tracks(1, timesteps=4)
    with pytest.raises(cfgpu.InputError, match="no step 50"):
        cfgpu.sample_tracks(1)[50]
    with pytest.warns(UserWarning, match="memory_s changes nothing"):
        cfgpu.sample_tracks(1, memory_s=3)
