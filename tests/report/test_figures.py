import csv
import io
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_hex

import cfgpu
from cfgpu.cli.main import main
from cfgpu.report.figures.chart import cdf_line
from cfgpu.report.statistics import distribution
from tests.cli.test_sweep import table
from tests.cli.test_sweep_metrics import contents
from tests.report.overlaps import drawn_texts, faults_of

pytestmark = pytest.mark.slow
SMALL = "sweep aps=12 users=6 pilots=2 drops=20 figures=false"
MINE = """
def deal(drops, system, *, seed):
    return drops.gain.sum(1).argsort(1).argsort(1) % system.pilots
"""
SWEEPS = {
    "default": "sweep drops=50 figures=false",
    "grid": f"{SMALL} users=[4,6,8] power=[full,max_min] metrics=[nmse,multiplications]",
    "own": f"{SMALL} methods=[random,own_method.deal,repulsive,{{name:greedy,label:Ngo}}]",
    "crowded": f"{SMALL} users=30 pilots=6 layout=hotspots",
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    (folder / "own_method.py").write_text(MINE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        for name, line in SWEEPS.items():
            assert main([*line.split(), f"out={folder / name}"]) == 0
    del sys.modules["own_method"]
    return folder


def lines_of(figure, panel=0):
    return {line.get_label(): line for line in figure.axes[panel].lines}


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("name", ["default", "grid", "crowded"])
def test_a_default_figure_fits_a_column_in_8_points_and_no_two_labels_overlap(name, runs):
    for title, figure in cfgpu.plot(runs / name).items():
        assert faults_of(figure) == [], title
        assert figure.get_figwidth() == 3.5 and figure.get_figheight() < 9
        assert {text.get_fontsize() for text in drawn_texts(figure)} == {8}


def test_three_stacked_cdfs_share_one_axis_and_are_no_taller_than_wide(cfgpu_command):
    cfgpu_command(f"{SMALL} aps=[12,13,14] out=run")
    figure = cfgpu.plot("run", figure="cdf")["cdf"]
    assert figure.get_figheight() <= figure.get_figwidth()
    assert [bool(axes.get_xticklabels()) for axes in figure.axes] == [False, False, True]
    assert len({axes.get_xlim() for axes in figure.axes}) == 1


def test_the_map_of_a_sweep_over_pilots_has_several_and_says_how_many(cfgpu_command):
    cfgpu_command(f"{SMALL} users=8 pilots=[1,2,8] out=run")
    assert cfgpu.plot("run", figure="map")["map"].axes[0].get_title().endswith(", 2 pilots")


def test_the_check_finds_labels_that_overlap_or_are_cut_off(runs):
    figure = cfgpu.plot(runs / "default", figure="cdf")["cdf"]
    figure.axes[0].set_xticks([5, 5.01], ["one", "other"])
    figure.text(0.99, 0.5, "outside")
    assert {"'one' overlaps 'other'", "'outside' is cut off"} <= set(faults_of(figure))


def test_fonts_are_embedded_and_not_type_3_wherever_a_figure_is_saved(runs):
    data = io.BytesIO()
    cfgpu.plot(runs / "default", figure="cdf")["cdf"].savefig(data, format="pdf")
    assert b"/FontFile2" in data.getvalue() and b"/Type3" not in data.getvalue()
    assert b"/MediaBox [ 0 0 252 " in data.getvalue()


def test_panels_form_a_grid_by_their_axes_under_titles_in_words(runs):
    figure = cfgpu.plot(runs / "grid", figure="cdf")["cdf"]
    places = {
        (axes.get_subplotspec().rowspan[0], axes.get_subplotspec().colspan[0]): axes.get_title()
        for axes in figure.axes
    }
    assert places == {
        (row, column): f"{users} users, {power} power"
        for row, users in enumerate([4, 6, 8])
        for column, power in enumerate(["full", "max-min"])
    }


def test_the_users_method_stands_out_and_a_new_label_keeps_a_methods_colour(runs):
    figures, usual = cfgpu.plot(runs / "own"), cfgpu.plot(runs / "default", figure="cdf")["cdf"]
    lines = lines_of(figures["cdf"])
    own = lines.pop("own_method.deal")
    assert all(own.get_linewidth() > 1.5 * line.get_linewidth() for line in lines.values())
    assert all(own.get_zorder() > line.get_zorder() for line in lines.values())
    assert lines["Ngo"].get_color() == lines_of(usual)["greedy"].get_color()
    assert figures["map"].axes[0].get_title().startswith("own_method.deal")


def test_a_baseline_that_the_user_wrapped_is_not_drawn_as_theirs(cfgpu_command):
    def bold(**keys):
        lines = lines_of(cfgpu.plot("run", figure="cdf", **keys)["cdf"])
        return [label for label, line in lines.items() if line.get_linewidth() > 1.5]

    Path("mine.py").write_text(
        MINE + "\ndef theirs(drops, system, seed):\n    return deal(drops, system, seed=0)"
    )
    line = f"{SMALL} methods=[random,mine.theirs,mine.deal] out=run"
    cfgpu_command(f"{line} reference=mine.theirs")
    assert bold() == ["mine.deal"]
    cfgpu_command(f"{line} highlight=mine.theirs")
    assert (bold(), bold(highlight="random"), bold(highlight=[])) == (
        ["mine.theirs"],
        ["random"],
        [],
    )
    assert "did you mean mine.deal" in cfgpu_command(f"{line} highlight=mine.dea", fails=True)


def test_every_key_of_the_style_shows_in_the_figure(runs, tmp_path):
    (tmp_path / "mine.mplstyle").write_text("font.size: 10\naxes.facecolor: yellow\n")
    figures = cfgpu.plot(
        cfgpu.load_run(runs / "default"),
        rate_unit="bps_per_hz",
        methods=["oracle", "random"],
        labels={"random": "_chance $\\alpha$"},
        colors=["green", "#123456"],
        xlim=[0.1, 0.5],
        zoom=0.2,
        width="page",
        style=tmp_path / "mine.mplstyle",
    )
    cdf, tail = figures["cdf"], figures["cdf_tail"]
    assert legend_of(cdf) == ["oracle", "_chance $\\alpha$"]
    assert [to_hex(line.get_color()) for line in cdf.axes[0].lines] == ["#008000", "#123456"]
    assert cdf.axes[0].get_xlim() == (0.1, 0.5) and tail.axes[0].get_ylim() == (0, 0.2)
    assert cdf.axes[0].get_xlabel() == "Spectral efficiency per user (bit/s/Hz)"
    assert cdf.get_figwidth() == 7.16 and to_hex(cdf.axes[0].get_facecolor()) == "#ffff00"
    assert {text.get_fontsize() for text in drawn_texts(cdf)} == {10}
    efficiency = cfgpu.load_run(runs / "default").results("oracle")["spectral_efficiency"]
    x, y = (values[1:] for values in lines_of(tail)["oracle"].get_data())
    below, above = ((efficiency.reshape(-1, 1) <= x * (1 + e)).mean(0) for e in (-1e-6, 1e-6))
    assert (below <= y).all() and (y <= above).all()
    assert y[-2] < 0.2 <= y[-1]


def test_a_cdf_of_few_values_is_a_staircase():
    line = cdf_line("count", distribution(np.array([[1.0, 1, 1, 4]])))
    assert list(zip(line.x, line.y, strict=True)) == [(1, 0), (1, 0.75), (4, 0.75), (4, 1)]


def test_a_figures_csv_has_the_numbers_of_the_summary(runs, cfgpu_command):
    before = contents(runs / "grid")
    cfgpu_command(f"plot {runs / 'grid'} figure=nmse_vs_users out=paper")
    assert contents(runs / "grid") == before
    assert {path.suffix for path in Path("paper/figures").iterdir()} == {".csv", ".pdf", ".png"}
    with Path("paper/figures/nmse_vs_users.csv").open() as file:
        drawn = list(csv.DictReader(file))
    rows = [r for r in table(runs / "grid/summary.csv") if r["method"] + r["power"] == "greedyfull"]
    for ours, column in {"x": "users", "y": "nmse", "low": "nmse_low"}.items():
        found = [float(line[f"full_power_greedy_{ours}"]) for line in drawn]
        assert found == pytest.approx([float(row[column]) for row in rows], rel=1e-6)


def test_restyling_in_place_keeps_every_method_in_the_csv_and_the_other_figures(
    runs, cfgpu_command
):
    shutil.copytree(runs / "own", "run")
    summary = Path("run/summary.csv").read_text()
    cfgpu_command("plot run methods=[own_method.deal,random] labels={own_method.deal:Ours}")
    assert Path("run/summary.csv").read_text() == summary
    tex = Path("run/summary.tex").read_text()
    assert tex.index("\nOurs &") < tex.index("\nrandom &") and "Ngo" not in tex
    cfgpu_command("plot run figure=cdf xlim=[0,1]")
    assert Path("run/figures/ranking.csv").read_text().startswith("Ours_x")
    assert Path("run/figures/cdf.csv").read_text().startswith("random_x")


def test_overlaid_runs_are_named_by_what_tells_them_apart(runs, cfgpu_command):
    for power in ("full", "max_min"):
        cfgpu_command(f"{SMALL} users=[4,6] methods=[random,greedy] power={power} out={power}")
    figure = cfgpu.plot(["full", "max_min"], methods=["greedy"])["mean_vs_users"]
    assert legend_of(figure) == ["greedy (full power)", "greedy (max-min power)"]
    for line, folder in zip(figure.axes[0].lines, ("full", "max_min"), strict=True):
        means = [float(row["mean_mbps"]) for row in table(f"{folder}/summary.csv")[1::2]]
        assert list(line.get_ydata()) == pytest.approx(means)
    cfgpu_command("plot full max_min labels={full:A,greedy:Ngo} metric=throughput out=both")
    methods = [row["method"] for row in table("both/summary.csv")]
    assert methods[:2] + methods[-1:] == ["random (A)", "Ngo (A)", "Ngo (max-min power)"]
    assert "holds a sweep" in cfgpu_command("plot run=[full,max_min] out=full", fails=True)
    assert "twice" in cfgpu_command("plot run=[full,full]", fails=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("methods=[gready]", "did you mean greedy"),
        ("methods=[]", "no results"),
        ("metric=nmse", "choose from throughput, or add it to the run"),
        ("figure=cfd", "did you mean cdf"),
        ("figure=cdf_tail", "zoom="),
        ("labels={tabu:x}", "unknown method 'tabu'"),
        ("labels={greedy:random}", "two methods are labelled"),
        ("labels=[a,b]", "one for each"),
        ("colors={greedy:greenish}", "such as red"),
        ("xlim=[5,1]", "low below high"),
        ("xlim=5", "[low,high]"),
        ("ylim=[2,8]", "figure="),
        ("zoom=10", "from 0.001 to 1"),
        ("width=wide", "column, page"),
        ("style=absent.mplstyle", "not a matplotlib style"),
        ("rate_unit=kbps", "bps_per_hz"),
    ],
)
def test_a_bad_key_of_plot_is_one_line_and_the_run_is_untouched(keys, message, runs, cfgpu_command):
    before = contents(runs / "default")
    assert message in cfgpu_command(f"plot {runs / 'default'} {keys}", fails=True)
    assert contents(runs / "default") == before


def test_plot_does_not_import_torch(runs):
    code = (
        f"import sys, cfgpu; cfgpu.plot({str(runs / 'own')!r}, figure='cdf'); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "torch" not in done.stdout.split()
