import json
import re
from pathlib import Path

import markdown
import pytest
from tensorboard.plugins.hparams import metadata

import cfgpu
from cfgpu.report.markup import as_table, escape_latex, escape_matplotlib
from cfgpu.report.words import describe_setting
from cfgpu.store.keys import AXIS_KEYS, DEFAULTS
from cfgpu.store.records import with_checksum
from tests.cli.test_sweep import table
from tests.events import read_events
from tests.report.latex import compiled_text
from tests.report.overlaps import faults_of

SMALL = "sweep aps=10 users=6 pilots=2 drops=8 figures=false"
LABELS = [
    *("Scalable [12]", "[3] first", r"$\alpha=1$", "a|b", "_hidden_", "ours*", "ours†", "OURS*"),
    *("50% & #1 {x} ~^<b>", r"$\nosuch$", "$5 or $6", "Björnson τ≥2", r"$\text{w}_{k}$"),
    "Ein sehr langer Name für ein Verfahren, " * 7 + "Ende",
]


@pytest.fixture
def awkward_run(cfgpu_command):
    """Labels are part of no result's name, so they can be put into a stored run."""
    entries = ",".join(f"{{name:random,label:m{place}}}" for place in range(len(LABELS)))
    cfgpu_command(f"{SMALL} out=run methods=[{entries}]")
    manifest = json.loads(Path("run/run.json").read_text())
    for cell, label in zip(manifest["cells"], LABELS, strict=True):
        cell["method"] = label
    Path("run/run.json").write_text(with_checksum(manifest | {"reference": LABELS[0]}))
    cfgpu_command("plot run")


def test_labels_stay_text_in_every_table_figure_and_chart(awkward_run):
    assert [row["method"] for row in table("run/summary.csv")] == LABELS
    page = markdown.markdown(Path("run/summary.md").read_text(), extensions=["tables"])
    cells = re.findall(r"<tr>\n<td[^>]*>(.*?)</td>", page)
    escapes = {"&lt;": "<", "&gt;": ">", "&#126;": "~", "&amp;": "&"}
    assert [re.sub("|".join(escapes), lambda m: escapes[m[0]], cell) for cell in cells] == LABELS

    boards = [path for path in Path("run/tensorboard").iterdir() if list(path.glob("events*"))]
    assert len({path.name.lower() for path in boards}) == len(LABELS)
    figures = cfgpu.plot("run")
    legend = [text.get_text() for text in figures["cdf"].legends[0].get_texts()]
    assert legend[:9] == LABELS[:9] and legend[9:11] == [r"\$\nosuch\$", r"\$5 or \$6"]
    assert [fault for figure in figures.values() for fault in faults_of(figure)] == []

    text = compiled_text(r"\input{run/summary.tex}")
    for shown in ("Scalable [12]", "[3] first", "α=1", "a|b", "ours†", "50% & #1 {x}", "$5 or $6"):
        assert shown.replace(" ", "") in text.replace(" ", "")


def test_a_small_number_is_not_printed_as_zero():
    printed = as_table([{"power": power} for power in (0.0, 0.00123, 0.5)], "simple")
    assert printed.split()[2:] == ["0.00", "0.0012", "0.50"]


def test_only_a_whole_formula_is_typeset():
    assert escape_latex("$a_1$ and a_1") == r"$a_1$ and a\_1"
    assert escape_latex("$a_{1$") == r"\$a\_\{1\$"
    assert escape_latex(r"$\input{x}$").startswith(r"\$\textbackslash")
    assert escape_matplotlib("one $") == r"one \$"


def test_latex_prints_its_special_characters_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    signs = "&%$#{}\\<>|"
    text = compiled_text(escape_latex(" ".join(f"a{sign}b" for sign in signs) + " x^2 y_1 z~"))
    assert all(f"a{sign}b" in text.replace(" ", "") for sign in signs)


def test_long_and_wide_tables_compile_in_ieeetran_as_they_are(cfgpu_command):
    metrics = "metrics=[nmse,outage,energy_efficiency,fronthaul,multiplications,min_rate]"
    axes = "users=[3,4,5,6,7,8] serving=[all,book] noise_figure_db=7 bandwidth_hz=1e7"
    cfgpu_command(f"{SMALL} {axes} {metrics} out=run")
    rows, tex = table("run/summary.csv"), Path("run/summary.tex").read_text()
    assert {(row["noise_figure_db"], row["bandwidth_hz"]) for row in rows} == {("7", "10000000.0")}
    assert "noise_figure_db=7" in Path("run/summary.md").read_text()
    assert "noise figure 7 dB" in tex and "bandwidth 10 MHz" in tex
    assert set(re.findall(r"begin\{tabular\}\{l(\w+)\}", tex)[0]) == {"r"}
    text = compiled_text(r"\input{run/summary.tex}")
    assert "Mean throughput (Mbit/s)" in text and "Energy efficiency (Mbit/J)" in text
    for row in rows:
        assert re.search(rf"{row['method']}.* {float(row['mean_mbps']):.2f} ", text)


def test_tensorboard_lists_throughput_first_and_has_each_rows_settings(cfgpu_command):
    cfgpu_command(f"{SMALL} aps=[10,12] seed=3 metrics=[energy_efficiency] out=run")
    entry = read_events("run/tensorboard/~hparams/greedy/1")
    tags = [*read_events("run/tensorboard/greedy").Tags()["scalars"], *entry.Tags()["scalars"]]
    assert min(tags) == "throughput/likely95_mbps against aps"
    (content,) = entry.PluginTagToContent("hparams").values()
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert [settings[key].number_value for key in ("aps", "seed")] == [12, 3]
    assert settings["method"].string_value == "greedy"
    row = table("run/summary.csv")[5]
    for name in ("mean_mbps", "energy_efficiency"):
        assert entry.Scalars(f"value/{name}")[0].value == pytest.approx(float(row[name]))


def test_tensorboard_has_only_the_methods_folders_and_cdfs_that_say_what_they_are(cfgpu_command):
    assert "?smoothing=0" in cfgpu_command(f"{SMALL} methods=[greedy] metrics=[nmse] out=run")
    assert [path.name for path in Path("run/tensorboard").iterdir() if path.is_dir()] == ["greedy"]
    events = read_events("run/tensorboard/greedy")
    assert events.PluginTagToContent("hparams")
    cdf = events.Scalars("throughput/share: CDF of throughput, steps of kbit per s")
    assert cdf[-1].step == round(cfgpu.load_run("run").results("greedy")["throughput"].max() / 1e3)


def test_one_drop_gives_no_interval_and_no_nan(cfgpu_command):
    axes = "pilot_power=[optimized,full] gain_error_db=[0,3] methods=[random,greedy]"
    printed = cfgpu_command(f"{SMALL} {axes} metrics=[nmse] drops=1 out=run")
    assert "Pilot power gain" in printed and "1 drop\n" in printed
    for text in (printed, *(path.read_text() for path in Path("run").glob("*.[cmt][sde]*"))):
        assert not re.search(r"\bnan\b", text)


def test_every_setting_is_described_in_words_and_not_by_its_key():
    assert describe_setting("layout", {"hotspots": 3}) == "layout with hotspots 3"
    assert describe_setting("propagation", "mine.indoor_hall") == "mine.indoor_hall propagation"
    for key in AXIS_KEYS:
        words = describe_setting(key, 2 if DEFAULTS[key] is None else DEFAULTS[key])
        assert "_" not in words and "=" not in words
