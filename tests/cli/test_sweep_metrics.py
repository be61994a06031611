import shutil
from pathlib import Path

import numpy as np
import pytest

import cfgpu
from cfgpu.assignment.solver import Solver
from cfgpu.cli.configuration import default_config
from cfgpu.experiment.entries import parse_metrics
from cfgpu.metrics.keys import MetricKeys
from cfgpu.metrics.measure import METRICS
from cfgpu.store.dependencies import Dependencies
from tests.cli.test_sweep import table
from tests.events import read_events
from tests.shared_data import ROOT

SMALL = "sweep aps=10 users=6 pilots=2 drops=12 figures=false"
FIXTURE = "sweep aps=8 users=[4,5] pilots=2 methods=[repulsive,oracle] figures=false drops=6"
EVERY = ",".join(METRICS)
MEASURES = """
import torch

def sinr_db(drops, solution, result, system):
    return 10 * result.sinr.log10()

def spent(drops, solution, result, system):
    weights = torch.arange(1, drops.aps + 1)[:, None] * solution.serving
    power = solution.power if solution.power.ndim == 3 else solution.power[:, None]
    return (weights * power * solution.pilot_power[:, None]).sum((1, 2)).numpy()

def largest_group(drops, solution, result, system):
    return torch.nn.functional.one_hot(solution.labels, system.pilots).sum(1).amax(1)

def jain(drops, solution, result, system):
    return torch.full((len(drops),), 7.0)

def per_ap(drops, solution, result, system):
    return drops.gain.sum(2)

def per_user(drops, solution, result, system):
    return result.sinr.mean(0)

def above(drops, solution, result, system, *, sinr):
    return (result.sinr > sinr).float()

def broken(drops, solution, result, system):
    return result.snr
"""
CHOOSER = """
import cfgpu

def method(drops, system, *, seed):
    near = drops.gain >= drops.gain.median(1, keepdim=True).values
    return cfgpu.Solution(cfgpu.assign("greedy", drops, system), serving=near)
"""


@pytest.fixture
def command(cfgpu_command):
    Path("measures.py").write_text(MEASURES)
    Path("chooser.py").write_text(CHOOSER)
    return cfgpu_command


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


def forbid_methods(monkeypatch):
    """But for the trial on three users, with which a sweep checks a method's options."""
    run = Solver._run

    def guarded(solver, problem):
        assert problem.drops.users <= 3, "a method was called on the run's drops"
        return run(solver, problem)

    monkeypatch.setattr(Solver, "_run", guarded)


def test_each_metric_gets_a_mean_an_interval_a_paired_gain_and_a_chart(command):
    printed = command(f"{SMALL} aps=[10,14] serving=dcc metrics=[{EVERY},measures.sinr_db] out=a")
    drops, system = cfgpu.sample_drops(12, aps=14, users=6), cfgpu.System(pilots=2)
    row = table("a/summary.csv")[5]
    assert (row["method"], row["aps"]) == ("greedy", "14")
    for metric in (*METRICS, "measures.sinr_db"):
        ours, base = (
            cfgpu.measure(metric, drops, cfgpu.assign(method, drops, system), system, serving="dcc")
            for method in ("greedy", "random")
        )
        name = metric.removeprefix("measures.")
        stored = cfgpu.load_run("a").results("greedy", aps=14)[name]
        np.testing.assert_allclose(stored, ours, rtol=1e-4, atol=1e-5)
        unit, scale = ("_mbps", 1e-6) if name.endswith("_rate") else ("", 1)
        mean, gain = (scale * float(values.mean()) for values in (ours, ours - base))
        assert float(row[name + unit]) == pytest.approx(mean, rel=1e-4)
        assert float(row[f"{name}_gain{unit}"]) == pytest.approx(gain, rel=1e-3, abs=1e-6)
        paired = scale * (ours - base).reshape(12, -1).double().mean(1).numpy()
        width = float(row[f"{name}_gain_high"]) - float(row[f"{name}_gain_low"])
        assert width == pytest.approx(2 * 1.96 * paired.std() / 12**0.5, rel=0.25, abs=1e-6)
        chart = read_events("a/tensorboard/greedy").Scalars(
            f"tracked {name}/{name}{unit} against aps"
        )
        assert chart[1].value == pytest.approx(mean, rel=1e-4)
        assert f"{name} gain" in printed
    figures = cfgpu.plot("a", metric="sinr_db")
    assert list(figures) == ["sinr_db_cdf", "sinr_db_vs_aps"]


@pytest.mark.parametrize(
    "link", ["serving=dcc", "link=downlink power=proportional pilot_power=optimized"]
)
def test_a_metric_added_later_calls_no_method_and_has_the_same_values(link, command, monkeypatch):
    line = f"{SMALL} drops=5 {link} reference=greedy"
    methods = "methods=[greedy,chooser.method,{name:oracle,options:{serving:reference}}]"
    metrics = f"metrics=[{EVERY},measures.spent]"
    command(f"{line} out=at_once", methods, metrics)
    command(f"{line} out=later", methods)
    forbid_methods(monkeypatch)
    assert "from the stored assignments" in command(f"{line} out=later", methods, metrics)
    assert "stored assignments" not in command(f"{line} out=later", methods, metrics)
    ours, expected = (cfgpu.load_run(out).table() for out in ("later", "at_once"))
    for name in (*METRICS, "spent"):
        assert np.isfinite(ours[name]).all()
        np.testing.assert_allclose(ours[name], expected[name], rtol=1e-4)
    if "optimized" not in link:
        served = cfgpu.load_run("later").results("chooser.method")
        assert (served["serving"].sum(1) == 6).all()
        assert (served["fronthaul"] == 198 * 36).all()


def test_a_run_of_format_1_gets_metrics_from_its_assignments(command, monkeypatch):
    shutil.copytree(ROOT / "tests/formats/1/run", "old")
    blocks = contents("old/results")
    forbid_methods(monkeypatch)
    command(f"{FIXTURE} metrics=[nmse,energy_efficiency] out=old")
    stored = cfgpu.load_run("old").results("repulsive", users=5)
    given = cfgpu.sample_drops(6, aps=8, users=5), stored["pilot"], cfgpu.System(pilots=2)
    for name in ("nmse", "energy_efficiency"):
        np.testing.assert_allclose(stored[name], cfgpu.measure(name, *given), rtol=1e-4)
    assert blocks.items() <= contents("old/results").items()


def test_serving_sets_that_format_1_did_not_keep_are_not_guessed(command):
    line = f"{SMALL} methods=[chooser.method] out=run"
    command(line)
    for path in Path("run/results").rglob("*.npz"):
        arrays = {k: v for k, v in np.load(path).items() if k not in ("nmse", "serving_bits")}
        np.savez(path, **arrays | {"format_version": 1})
    assert "recompute=[chooser.method]" in command(f"{line} metrics=[fronthaul,min_rate]")
    (row,) = table("run/summary.csv")
    assert row["fronthaul"] == "" and float(row["min_rate_mbps"]) > 0
    command(f"{line} metrics=[fronthaul] recompute=[chooser.method]")
    assert float(table("run/summary.csv")[0]["fronthaul"]) == 198 * 36


def test_stored_metrics_of_format_2_open_and_are_reused(command):
    shutil.copytree(ROOT / "tests/formats/2/run_with_metrics", "run")
    stored = cfgpu.load_run("run").results("oracle")
    drops, system = cfgpu.sample_drops(4, aps=9, users=5), cfgpu.System(pilots=2)
    mask = cfgpu.serving_mask("book", drops, cfgpu.assign("scalable", drops, system), system)
    np.testing.assert_array_equal(stored["serving"], mask)
    np.testing.assert_array_equal(stored["fronthaul"], 198 * mask.sum((1, 2)))
    printed = command(
        f"{SMALL} aps=9 users=5 drops=4 serving=dcc metrics=[fronthaul] out=run",
        "methods=[scalable,{name:oracle,options:{serving:reference}}]",
    )
    assert "Reusing 8 of 8" in printed and "stored assignments" not in printed


def test_other_constants_and_more_drops_compute_only_what_they_change(command, monkeypatch):
    line = f"{SMALL} methods=[greedy] metrics=[outage,nmse] out=run"
    command(f"{line} drops=5")
    assert "stored assignments" not in command(line)
    forbid_methods(monkeypatch)
    assert "Computing outage from" in command(f"{line} target_mbps=[0,0,0,0,1e4,1e4]")
    (row,) = table("run/summary.csv")
    assert (float(row["outage"]), float(row["below_target"])) == pytest.approx((1 / 3, 1 / 3))
    assert "Computing nmse from" in command(f"{line} recompute=[nmse]")


def test_a_faulty_metric_is_one_line_and_the_stored_run_is_untouched(command):
    command(f"{SMALL} out=run")
    before = contents("run")
    faults = {"per_ap": "shape (2, 10)", "per_user": "shape (6,)", "broken": "measures.py, line"}
    for name, message in faults.items():
        assert message in command(f"{SMALL} out=run metrics=[nmse,measures.{name}]", fails=True)
    assert contents("run") == before


def test_a_metric_takes_no_other_column_and_may_fail_on_the_oracle_alone(command):
    printed = command(f"{SMALL} metrics=[measures.jain,measures.largest_group] out=run")
    *_, repulsive, oracle = table("run/summary.csv")
    assert float(repulsive["jain"]) <= 1 < float(repulsive["measures.jain"])
    assert (repulsive["largest_group"], oracle["largest_group"]) == ("3.0", "")
    assert "left empty for the oracle" in printed

    command(f"{SMALL} rate_unit=bps_per_hz out=run")
    taken = [*table("run/summary.csv")[0], *cfgpu.load_run("run").results("random")]
    Path("clash.py").write_text("".join(f"{name} = lambda *_: 0\n" for name in taken))
    paths = [f"clash.{name}" for name in dict.fromkeys(taken)]
    entries = parse_metrics(paths, MetricKeys(), Dependencies(Path("run")), set())
    assert [entry.name for entry in entries if entry.name in taken] == []


def test_bits_per_hertz_reach_every_table_and_chart_and_leave_the_old_columns(command):
    line = f"{SMALL} pilots=[2,3] bandwidth_hz=[5e6,1e7] metrics=[min_rate] out=run"
    command(line)
    before = table("run/summary.csv")
    printed = command(f"{line} rate_unit=bps_per_hz")
    after = table("run/summary.csv")
    assert [{key: row[key] for key in before[0]} for row in after] == before
    for row in after:
        megahertz = float(row["bandwidth_hz"]) / 1e6
        for name in ("likely95", "mean", "mean_gain", "min_rate"):
            ours = float(row[f"{name}_bps_per_hz"]), float(row[f"{name}_bps_per_hz_low"])
            old = float(row[f"{name}_mbps"]), float(row[f"{name}_low"])
            assert ours == pytest.approx(np.divide(old, megahertz))
    for text in (printed, *(Path(f"run/summary.{kind}").read_text() for kind in ("md", "tex"))):
        assert "bit/s/Hz" in text and "Mbit" not in text and "mbps" not in text
    best = table("run/best_pilots.csv")[0]
    assert float(best["likely95_bps_per_hz"]) == pytest.approx(float(best["likely95_mbps"]) / 5)
    events = read_events("run/tensorboard/random")
    assert not [tag for tag in events.Tags()["scalars"] if "mbps" in tag or "kbps" in tag]
    curve = events.Scalars("throughput/mean_bps_per_hz against pilots, bandwidth_hz=5000000.0")
    assert curve[0].value == pytest.approx(float(after[0]["spectral_efficiency"]))


def test_the_tidy_table_has_a_row_for_each_user_and_pandas_takes_it(command):
    command(f"{SMALL} users=[4,6] power=[full,max_min] metrics=[sum_rate] out=run")
    run = cfgpu.load_run("run")
    assert list(run.table("sinr")) == ["method", "users", "power", "drop", "user", "sinr"]
    frame = pytest.importorskip("pandas").DataFrame(run.table())
    assert len(frame) == 4 * 12 * (4 + 6) * 2
    means = frame.groupby(["method", "users", "power"]).throughput.mean() / 1e6
    for row in table("run/summary.csv"):
        ours = means[row["method"], int(row["users"]), row["power"]]
        assert ours == pytest.approx(float(row["mean_mbps"]), rel=1e-5)
    drops = frame.groupby(["method", "users", "power", "drop"])
    np.testing.assert_allclose(drops.throughput.sum(), drops.sum_rate.first(), rtol=1e-5)
    assert set(frame[frame.method == "oracle"].pilot) == {-1}


def test_the_commands_constants_are_the_librarys():
    assert MetricKeys.picked_from(default_config("sweep")) == MetricKeys()
    assert vars(MetricKeys()).keys() <= default_config("sweep").keys()


def test_a_metric_takes_options_and_may_be_listed_with_several(cfgpu_command):
    Path("measures.py").write_text(MEASURES)
    outages = "{name:outage,options:{target_mbps:1}},{name:outage,options:{target_mbps:2.5}}"
    line = f"{SMALL} methods=[random] power=full out=run"
    for sinr in (0.1, 0.3):  # other options must not reuse the stored values
        cfgpu_command(f"{line} metrics=[{outages},{{name:measures.above,options:{{sinr:{sinr}}}}}]")
        found = cfgpu.load_run("run").results("random")
        np.testing.assert_array_equal(found["above"], found["sinr"] > sinr)
    for name, target in (("outage_target_mbps_1", 1e6), ("outage_target_mbps_2_5", 2.5e6)):
        np.testing.assert_allclose(found[name], (found["throughput"] < target).mean(1))
    for entry, cause in (
        ("{name:outage,options:{target:1}}", "did you mean target_mbps"),
        ("{name:energy_efficiency,options:{amplifier_efficiency:2}}", "up to 1"),
        ("measures.above", "sinr"),
    ):
        assert cause in cfgpu_command(f"{line} metrics=[{entry}]", fails=True)


def test_a_metrics_95_percent_likely_value_is_its_worse_tail(cfgpu_command):
    Path("measures.py").write_text(MEASURES)
    metrics = "metrics=[nmse,min_rate,measures.sinr_db]"
    printed = cfgpu_command(f"{SMALL} methods=[random] power=full {metrics} out=run")
    (row,), found = table("run/summary.csv"), cfgpu.load_run("run").results("random")
    for column, values, percent in (
        ("nmse_likely95", found["nmse"], 95),
        ("min_rate_likely95_mbps", found["min_rate"] / 1e6, 5),
        ("sinr_db_likely95", found["sinr_db"], 5),
    ):
        assert float(row[column]) == pytest.approx(np.percentile(values, percent), rel=1e-5)
    assert float(row["nmse_likely95_low"]) < float(row["nmse_likely95_high"])
    assert printed.count("95%-likely") == 4
