import csv
import shutil

import numpy as np
import pytest

import cfgpu
from tests.shared_data import ROOT

TRACKS = {"aps": 12, "users": 8, "time_steps": 4, "step_s": 2, "speed_mps": 20, "side_m": 300}
PLAN = {"serving": "dcc", "power": "full", "replan_every": 2, "hysteresis_db": 1}
CAPPED = {"name": "rate_search", "options": {"max_changes": 2}}


def sweep(folder, **keys):
    keys = {"methods": [CAPPED, "oracle"], "drops": 5, "figures": False} | keys
    return cfgpu.sweep(pilots=3, out=folder, **TRACKS | PLAN | keys)


def test_a_sweep_stores_and_reports_what_follow_gives(tmp_path):
    run = sweep(tmp_path, figures=True, metrics=["min_rate"])
    tracks, stored = cfgpu.sample_tracks(5, **TRACKS), run.results("rate_search")
    history = cfgpu.follow("rate_search", tracks, cfgpu.System(pilots=3), max_changes=2, **PLAN)
    rates = history.throughput.transpose(0, 1).numpy()
    assert stored["throughput_over_time"] == pytest.approx(rates, rel=1e-4)
    assert (stored["pilot_over_time"] == history.labels.transpose(0, 1).numpy()).all()
    assert stored["throughput"] == pytest.approx(rates.mean(1), rel=1e-4)
    assert stored["min_rate"] == pytest.approx(rates.min(2).mean(1), rel=1e-4)
    assert stored["handovers"] == pytest.approx(history.handovers.sum(0).numpy() / (8 * 3 * 2))

    row = next(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert float(row["likely95_mbps"]) == pytest.approx(np.quantile(rates, 0.05) / 1e6, rel=0.03)
    curve = np.genfromtxt(tmp_path / "figures/throughput_over_time.csv", delimiter=",", names=True)
    assert curve["rate_search_x"].tolist() == [0, 2, 4, 6]
    assert curve["rate_search_y"] == pytest.approx(rates.mean((0, 2)) / 1e6, rel=1e-4)
    (events,) = (tmp_path / "tensorboard/rate_search").iterdir()
    assert b"time/handovers against step" in events.read_bytes()


def test_a_run_is_extended_and_gains_a_metric_as_if_done_at_once(tmp_path):
    sweep(tmp_path / "a", drops=2)
    parts, whole = (sweep(tmp_path / name, metrics=["nmse", "outage"]) for name in "ab")
    for name in ("throughput_over_time", "pilot_changes", "outage", "nmse"):
        expected = whole.results("rate_search")[name]
        assert parts.results("rate_search")[name] == pytest.approx(expected, rel=1e-4)


def test_a_trace_gives_the_users_and_an_edit_of_it_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def mean_of(x):
        trace = tmp_path / "trace.csv"
        trace.write_text(f"time,name,x,y\n0,a,0,0\n1,a,9,0\n1,b,{x},70\n2,b,{x},75\n4,b,5,5\n")
        run = cfgpu.sweep(mobility=trace.name, aps=4, drops=3, out="run", figures=False)
        rates = run.results("greedy")["throughput_over_time"]
        assert np.isnan(rates[0]).tolist() == [[0, 1], [0, 0], [1, 0], [1, 1], [1, 0]]
        row = list(csv.DictReader((run.folder / "summary.csv").read_text().splitlines()))[1]
        assert float(row["mean_mbps"]) == pytest.approx(np.nanmean(rates) / 1e6, rel=1e-4)
        return np.nanmean(rates)

    assert mean_of(30) != mean_of(60)


def test_a_stored_run_over_tracks_opens_and_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/3/run_over_tracks", tmp_path / "run")
    before = cfgpu.load_run(folder).results("rate_search")
    after = sweep(folder, drops=3).results("rate_search")
    assert before["throughput_over_time"].shape == (2, 4, 8)
    assert all(np.array_equal(after[name][:2], before[name], equal_nan=True) for name in before)


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"time_steps": None}, "set time_steps too"),
        ({"methods": ["k_means"], "max_changes": 1}, "cannot keep to max_changes"),
        ({"methods": [{"name": "random", "speed_mps": 3}]}, "make it an axis"),
    ],
)
def test_what_cannot_be_swept_is_refused_before_any_work(keys, words, tmp_path):
    with pytest.raises(cfgpu.InputError, match=words):
        sweep(tmp_path / "run", **keys)
    assert not list(tmp_path.glob("run/results/*"))
