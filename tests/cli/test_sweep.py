import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cfgpu
from cfgpu.benchmark import plain
from cfgpu.core.files import CONF
from cfgpu.report.findings import findings
from cfgpu.report.summary import summarise
from tests.events import read_events
from tests.shared_data import ROOT

SMALL = "sweep aps=15 users=8 pilots=3 drops=40"
PAPER_TABLE_1 = {100: [3.5, 4.1, 5.3, 5.9], 200: [6.3, 6.9, 7.9, 8.4], 300: [7.9, 8.9, 9.9, 10.3]}


def table(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_run_holds_what_the_library_gives_and_summarises_it(cfgpu_command):
    printed = cfgpu_command(f"{SMALL} aps=[15,20] power=full seed=3 target_mbps=2 out=run")
    assert "Saved in run" in printed
    drops, system = cfgpu.sample_drops(40, aps=20, users=8, seed=3), cfgpu.System(pilots=3)
    rates = {}
    for name in ("random", "repulsive"):
        labels = cfgpu.assign(name, drops, system, seed=3)
        rates[name] = cfgpu.evaluate(drops, labels, system, power="full").throughput.numpy() / 1e6
    stored, ours = cfgpu.load_run("run").results("repulsive", aps=20), rates["repulsive"]
    np.testing.assert_array_equal(stored["pilot"], labels)
    np.testing.assert_allclose(stored["throughput"] / 1e6, ours, rtol=1e-6)
    np.testing.assert_allclose(stored["spectral_efficiency"], ours / 20, rtol=1e-6)
    np.testing.assert_allclose(
        stored["nmse"], cfgpu.evaluate(drops, labels, system).nmse, rtol=1e-6
    )

    (row,) = [r for r in table("run/summary.csv") if (r["method"], r["aps"]) == ("repulsive", "20")]
    expected = {
        "drops": 40,
        "likely95_mbps": np.percentile(ours, 5),
        "mean_mbps": ours.mean(),
        "mean_gain_mbps": (ours - rates["random"]).mean(),
        "sum_mbps": ours.sum(1).mean(),
        "min_mbps": ours.min(1).mean(),
        "spectral_efficiency": ours.mean() / 20,
        "jain": (ours.sum(1) ** 2 / (8 * (ours**2).sum(1))).mean(),
        "below_target": (ours < 2).mean(),
    }
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected, rel=1e-4)
    assert float(row["likely95_low"]) < expected["likely95_mbps"] < float(row["likely95_high"])

    events = read_events("run/tensorboard/repulsive").Scalars("throughput/mean_mbps against aps")
    assert [event.step for event in events] == [15, 20]
    assert events[1].value == pytest.approx(ours.mean(), rel=1e-4)
    assert "settings" in read_events("run/tensorboard").Tags()["tensors"]


def test_plot_redraws_every_figure_without_simulating(cfgpu_command, monkeypatch):
    cfgpu_command(f"{SMALL} users=[6,8] out=run")
    drawn = sorted(path.name for path in Path("run/figures").iterdir())
    names = ("cdf", "likely95_vs_users", "map", "mean_vs_users")
    assert drawn == [f"{name}.{kind}" for name in names for kind in ("csv", "pdf", "png")]
    summary = Path("run/summary.csv").read_text()
    shutil.rmtree("run/figures")
    monkeypatch.setattr("cfgpu.numerics.rng.Stream.words", None)
    cfgpu_command("plot run")
    assert sorted(path.name for path in Path("run/figures").iterdir()) == drawn
    assert Path("run/summary.csv").read_text() == summary


def test_chunks_threads_and_other_methods_change_no_drop(cfgpu_command):
    cfgpu_command(f"{SMALL} drops=300 figures=false out=plain")
    expected = cfgpu.load_run("plain").results("repulsive")
    for number, change in enumerate(
        ["chunk=7", "threads=1", "methods=[tabu,repulsive]", "backend=torch"]
    ):
        cfgpu_command(f"{SMALL} drops=300 figures=false out={number} {change}")
        stored = cfgpu.load_run(str(number)).results("repulsive")
        np.testing.assert_array_equal(stored["pilot"], expected["pilot"])
        np.testing.assert_allclose(stored["sinr"], expected["sinr"], rtol=1e-4)


def test_table_1_is_within_15_percent_of_the_papers_and_in_its_order(cfgpu_command):
    cfgpu_command("sweep experiment=table1 propagation=three_slope figures=false out=run")
    for aps, paper in PAPER_TABLE_1.items():
        ours = [float(r["likely95_mbps"]) for r in table("run/summary.csv") if r["aps"] == str(aps)]
        assert ours == pytest.approx(paper, rel=0.15)
        assert ours == sorted(ours)


def test_an_independent_numpy_version_gives_the_same_means(cfgpu_command):
    cfgpu_command("sweep aps=40 users=12 pilots=3 drops=4000 figures=false out=run")
    theirs = plain.comparison(600, 40, 12, 3) / 1e6
    ours = np.array([float(row["mean_mbps"]) for row in table("run/summary.csv")])
    assert (abs(ours - theirs.mean(0)) < 4 * theirs.std(0) / 600**0.5).all()


@pytest.mark.parametrize(
    "preset", sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))
)
def test_every_preset_runs(preset, cfgpu_command):
    smaller = {
        "scalability": "users=[20,40,60]",
        "pilots": "pilots=[1,9,40]",
        "leaderboard": "layout=uniform",
        "schemes": "layout=uniform aps=20 users=12 realisations=4",
        **dict.fromkeys(("leaderboard_book", "ap_selection"), "aps=20 users=12 realisations=4"),
        **dict.fromkeys(("knowledge", "learned_knowledge", "pilot_power"), "aps=20 users=12"),
        **dict.fromkeys(("book", "cellular"), "users=12 realisations=4"),
        "mobility": "aps=20 users=12 time_steps=3",
    }
    drawing, extra = preset in ("scalability", "leaderboard"), smaller.get(preset, "")
    cfgpu_command(f"sweep experiment={preset} drops=2 figures={drawing} out=run {extra}")
    rows = table("run/summary.csv")
    assert all(row["note"] or float(row["mean_mbps"]) > 0 for row in rows)
    if preset == "leaderboard":
        marked = {(row["method"], row["power"]) for row in rows if row["note"]}
        assert marked == {
            ("exhaustive", "full"),
            ("exhaustive", "max_min"),
            ("optimal_balanced", "max_min"),
        }
        assert r"rate\_search" in Path("run/summary.tex").read_text()
        assert Path("run/figures/quality_vs_time.pdf").exists()
    finding = {
        "pilots": "best_pilots",
        "knowledge": "gain_error_tolerance",
        "pilot_power": "pilot_power_gain",
        "scalability": "scaling",
    }
    assert preset not in finding or table(f"run/{finding[preset]}.csv")


def test_a_method_can_optimise_for_another_power_than_it_is_judged_by(cfgpu_command):
    cfgpu_command(
        f"{SMALL} figures=false out=a", "methods=[{name:rate_search,options:{power:full}}]"
    )
    drops, system = cfgpu.sample_drops(40, aps=15, users=8), cfgpu.System(pilots=3)
    expected = cfgpu.evaluate(
        drops, cfgpu.assign("rate_search", drops, system, power="full"), system
    )
    stored = cfgpu.load_run("a").results("rate_search")
    np.testing.assert_allclose(stored["sinr"], expected.sinr, rtol=1e-4)


def test_a_presets_reference_gives_way_when_it_is_not_run(cfgpu_command):
    cfgpu_command("sweep experiment=small_cdf methods=[greedy,oracle] drops=2 figures=false out=a")
    assert cfgpu.load_run("a").reference == "greedy"


def test_findings_recover_a_planted_exponent_and_crossing(cfgpu_command):
    cfgpu_command(
        f"{SMALL} users=[4,8,16] gain_error_db=[0,4,8] methods=[random,greedy] "
        "figures=false out=run"
    )
    run = cfgpu.load_run("run")
    rows = summarise(run)
    for row in rows:
        users, gain = row.cell.settings["users"], row.estimates["likely95_gain"]
        row.figures |= {"ms_per_drop": users**2.5, "peak_mb": 3 * users}
        row.estimates["likely95_gain"] = type(gain)(
            5 - row.cell.settings["gain_error_db"], gain.resampled
        )
    found = findings(run, rows)
    assert [row["lost_at_db"] for row in found["gain_error_tolerance"]] == pytest.approx([5] * 3)
    assert (
        found["scaling"][0]["time_exponent"],
        found["scaling"][0]["memory_exponent"],
    ) == pytest.approx((2.5, 1))


def test_what_a_users_method_chooses_is_what_is_evaluated(cfgpu_command):
    Path("chooser.py").write_text(
        "import torch, cfgpu\n"
        "def method(drops, system, *, seed):\n"
        "    half = torch.full((len(drops), drops.users), 0.5)\n"
        "    labels = cfgpu.assign('random', drops, system)\n"
        "    near = drops.gain > 1e-13\n"
        "    return cfgpu.Solution(labels, power=half, pilot_power=half, serving=near)\n"
        "def nearness(drops, system):\n"
        "    return -(drops.gain.mT @ drops.gain)\n"
    )
    methods = (
        "methods=[chooser.method,{name:repulsive,label:own,options:{repulsion:chooser.nearness}}]"
    )
    cfgpu_command(f"{SMALL} figures=false out=run", methods)
    drops, system = cfgpu.sample_drops(40, aps=15, users=8), cfgpu.System(pilots=3)
    chosen = {"power": [0.5] * 8, "pilot_power": [0.5] * 8, "serving": drops.gain > 1e-13}
    expected = cfgpu.evaluate(drops, cfgpu.assign("random", drops, system), system, **chosen).sinr
    np.testing.assert_allclose(
        cfgpu.load_run("run").results("chooser.method")["sinr"], expected, rtol=1e-4
    )
    assert [row["method"] for row in table("run/summary.csv")] == ["chooser.method", "own"]


def test_assign_writes_each_users_row_and_keeps_names_as_text(cfgpu_command):
    text = (
        (ROOT / "examples/office.csv").read_text().replace("printer", "=1+1").replace("till", "Zoë")
    )
    Path("my site (1).csv").write_text(text + "cellar,0,0,,,,\n", encoding="utf-8")
    line = "assign units=path_loss_db pilots=2 out=plan.csv export=plan.mat"
    assert "no AP hears cellar" in cfgpu_command(line, "input=my site (1).csv")
    rows = table("plan.csv")
    assert [row["user"] for row in rows] == [
        "reception",
        "'=1+1",
        "bench 1",
        "bench 2",
        "Zoë",
        "gate",
        "cellar",
    ]
    assert [row["strongest_ap"] for row in rows[-2:]] == ["AP yard", ""]
    expected = cfgpu.evaluate(
        cfgpu.read_drops("plan.mat"), [int(r["pilot"]) for r in rows], cfgpu.System(pilots=2)
    )
    assert [float(row["throughput_mbps"]) for row in rows] == pytest.approx(
        (expected.throughput[0] / 1e6).tolist()
    )
    dbm = [float(row["power_dbm"]) for row in rows[:6]]
    assert dbm == pytest.approx(20 + 10 * np.log10(expected.power[0, :6].numpy()), abs=1e-3)
    assert rows[6]["power_dbm"] == ""
    assert [float(row["gain_mbps"]) > 0 for row in rows] == [True] * 6 + [False]
    refused = cfgpu_command(line, "input=my site (1).csv", "out=my site (1).csv", fails=True)
    assert "is not an assignment" in refused


def test_the_benchmark_reports_every_stage_on_both_paths(cfgpu_command):
    Path("theirs.py").write_text("def compare(drops, realisations):\n    return drops\n")
    Path("up.py").write_text("compare = lambda *sizes: None\nmax_min_sinr = lambda f, u: None\n")
    line = "benchmark drops=2 aps=10 users=6 pilots=2 repeats=1 city=false"
    printed = cfgpu_command(f"{line} baseline=[theirs.py,up.py]")
    assert "downlink max-min" not in printed  # that is for a baseline of the downlink alone
    for fact in (
        "GFLOP/s",
        "sampling",
        "max-min",
        "whole",
        "compiled, drops/s",
        "torch, of limit",
        "Plain NumPy",
        "P-MMSE, deterministic",
        "theirs.py, at its best",
        "Peak memory",
        "times a loop by hand",
        "book: receiver=mmse_partial (gradient in the power)",
    ):
        assert fact in printed


def test_the_oracle_can_have_the_references_serving_sets_and_the_table_says_which(cfgpu_command):
    line = f"{SMALL} serving=dcc figures=false out=run"
    methods = "methods=[random,greedy,oracle,{name:oracle,label:fair,options:{serving:reference}}]"
    drops, system = cfgpu.sample_drops(40, aps=15, users=8), cfgpu.System(pilots=3)
    for reference in ("random", "greedy"):
        printed = cfgpu_command(line, methods, f"reference={reference}")
        notes = ["", "", "served by every AP", f"on the serving sets of {reference}"]
        assert [row["note"] for row in table("run/summary.csv")] == notes
        assert all(note in printed for note in notes)
        mask = cfgpu.serving_mask("book", drops, cfgpu.assign(reference, drops, system), system)
        expected = cfgpu.evaluate(drops, "oracle", system, serving=mask).sinr
        np.testing.assert_allclose(
            cfgpu.load_run("run").results("fair")["sinr"], expected, rtol=1e-5
        )
    assert "assigns pilots" in cfgpu_command(line, methods, "reference=fair", fails=True)


def test_axes_in_step_make_one_axis_and_one_curve(cfgpu_command):
    axes = "aps=[6,12,24] antennas=[2,2,1] power=[full,max_min] together=[antennas,aps]"
    cfgpu_command(f"{SMALL} {axes} methods=[random] figures=false out=run")
    points = [(row["aps"], row["antennas"], row["power"]) for row in table("run/summary.csv")]
    sizes = [("6", "2"), ("12", "2"), ("24", "1")]
    assert points == [(*size, power) for size in sizes for power in ("full", "max_min")]
    curve = read_events("run/tensorboard/random").Scalars(
        "throughput/mean_mbps against aps, power=full"
    )
    assert [event.step for event in curve] == [6, 12, 24]


def test_a_run_says_which_of_its_rows_are_approximate(cfgpu_command):
    line = f"{SMALL} receiver=[mr,mmse] averaging=deterministic power=full methods=[random]"
    assert "deterministic approximation" in cfgpu_command(f"{line} figures=false out=run")
    assert [row["note"] for row in table("run/summary.csv")] == ["", "deterministic approximation"]
    assert "deterministic approximation" in Path("run/summary.tex").read_text()


def test_the_books_running_example_gives_the_books_rates(cfgpu_command):
    sizes = "aps=[100] antennas=[4] link=uplink receiver=[mmse_partial,local_mmse_partial]"
    cfgpu_command(f"sweep experiment=book {sizes} methods=[scalable] out=run")
    centralised, local = (float(row["spectral_efficiency"]) for row in table("run/summary.csv"))
    assert centralised == pytest.approx(7.65, abs=0.1)
    assert local == pytest.approx(5.5, abs=0.15)
    assert Path("run/figures/cdf_by_receiver.pdf").exists()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["inline", "local"])
def test_the_torch_backend_compiles_no_kernel(engine, tmp_path):
    words = [*SMALL.split(), "backend=torch", "metrics=[nmse]", f"engine={engine}", "figures=false"]
    words.append("methods=[repulsive,rate_search,learned,oracle]")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    subprocess.run(
        [sys.executable, "-m", "cfgpu", *words], cwd=tmp_path, env=environment, check=True
    )
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize(("key", "density"), [("aps", "aps_per_user"), ("side_m", "users_per_km2")])
def test_a_size_that_a_density_overrides_is_not_ignored_in_silence(key, density, cfgpu_command):
    line = f"sweep users=4 drops=2 methods=[random] figures=false {density}=3"
    assert "Ignoring" not in cfgpu_command(line)
    assert f"Ignoring {key}=50: it follows from {density}=3" in cfgpu_command(line, f"{key}=50")
