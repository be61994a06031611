import subprocess
import sys
from pathlib import Path

import pytest
import torch

from cfgpu.cli.configuration import default_config
from cfgpu.cli.main import COMMANDS
from cfgpu.core.files import CONF
from tests.shared_data import ROOT

NO_GPU = pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("swep", "did you mean sweep"),
        ("sweep methods=[repulsiv]", "choose from random, random_balanced"),
        ("sweep user=40", "did you mean users"),
        ("sweep +user=40", "did you mean users"),
        ("sweep users 40", "key=value"),
        ("sweep experiment=table2", "small_cdf, table1"),
        ("sweep pilots=[10,200]", "no room for data"),
        ("sweep users=0", "users=0"),
        ("sweep users=[20,20]", "each once"),
        ("sweep aps=[9,10] together=[aps,users]", "list of values"),
        ("sweep aps=[9,10] users=[4] together=[aps,users]", "as many values"),
        ("sweep aps=[100", "cannot read the settings"),
        ("sweep aps=100,200", "multirun"),
        ("sweep drops=many", "whole number"),
        ("sweep drops=1000000000", "GB"),
        ("sweep users=1000000 aps=1000000", "GB"),
        ("sweep methods=[]", "empty"),
        ("sweep methods=[random,random]", "label"),
        ("sweep methods=[exhaustive]", "up to users=12"),
        ("sweep methods=[optimal_balanced]", "does not apply"),
        ("sweep methods=[{name:repulsive,options:{restarts:0}}]", "restarts=0"),
        ("sweep methods=[{name:learned,options:{checkpoint:none.pt}}]", "not a file"),
        ("sweep methods=[mine.method]", "cannot import"),
        ("sweep reference=tabu", "random, greedy"),
        ("sweep recompute=[tabu]", "random, greedy"),
        ("sweep receiver=fzf", "at least 11 antennas"),
        ("sweep objective=tale", "did you mean tail"),
        ("sweep serving=nearest", "all, strongest, dcc"),
        ("sweep units=db", "input=FILE"),
        ("sweep input=nothing.csv", "no such file"),
        ("sweep input=site.csv aps=[5,9]", "single value"),
        ("sweep methods=[oracle] gain_error_db=101", "from 0 to 100"),
        ("sweep metrics=[nsme]", "did you mean nmse"),
        ("sweep metrics=[nmse,nmse]", "twice"),
        ("sweep metrics=[{name:nmse,unit:dB}]", "is fixed"),
        ("sweep metrics=[mine.metric]", "cannot import"),
        ("sweep target_mbps=[1,2]", "2 targets and there are 40 users"),
        ("sweep target_mbps=-1", "at least 0"),
        ("sweep amplifier_efficiency=40", "up to 1"),
        ("sweep rate_unit=gbps", "mbps, bps_per_hz"),
        ("sweep dtype=half", "float32, float64"),
        pytest.param("sweep device=cuda", "choose from cpu", marks=NO_GPU),
        ("train objective=fairness", "sum_rate, log_rate, tail"),
        ("train knows=all", "positions, gains, both"),
        ("train users=0", "users=0"),
        ("sweep receiver=rzf_partial averaging=deterministic", "averaging=sampled"),
        ("assign", "input=FILE"),
        ("plot nowhere", "has no run.json"),
        ("benchmark baseline=nothing.py", "compare"),
    ],
)
def test_bad_input_is_one_line_with_the_choices_before_any_work(line, message, cfgpu_command):
    assert message in cfgpu_command(line, fails=True)
    assert list(Path().iterdir()) == []


def test_running_out_of_memory_at_one_drop_is_one_line(cfgpu_command, monkeypatch):
    def too_large(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr("cfgpu.assignment.solve.result_of", too_large)
    assert "out of memory" in cfgpu_command("sweep drops=8", fails=True)


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_help_lists_the_keys_without_importing_torch(command):
    script = ROOT / "scripts" / f"{command}.py"
    done = subprocess.run(
        [sys.executable, "-X", "importtime", script, "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert all(f"{key}:" in done.stdout for key in default_config(command))
    assert " torch" not in done.stderr


def test_the_reference_explains_every_key_and_preset():
    manual = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    keys = {key for command in COMMANDS for key in default_config(command)}
    presets = {path.stem for path in (CONF / "experiment").glob("*.yaml")}
    assert [word for word in keys | presets if f"`{word}`" not in manual] == []
