"""What users type, and what the docs tell them to type, reaches the command as it was meant."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from cfgpu.cli import arguments
from cfgpu.cli.configuration import run_with_config
from tests.shared_data import ROOT

PROGRAM = r"(?:cfgpu |python scripts/)(?:sweep|plot|assign|train|benchmark)\b"


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("out=2031_04", "2031_04"),
        ("out=1.10", "1.10"),
        ("name=true", "true"),
        ("out=null", None),
        ("variable=1e3", "1e3"),
        ("variable=c{2}", "c{2}"),
        ("variable=run[0].beta", "run[0].beta"),
        ("missing=<-110", "<-110"),
        ("missing=-1e3", -1000.0),
        ("missing=[<-110,-999,'a,b']", ["<-110", -999, "a,b"]),
        ("ignore=[x (px),*ID,-1,2_4]", ["x (px)", "*ID", -1, "2_4"]),
        ("ignore=[]", []),
        ("ap_positions=[[0,1.5],[2,3]]", [[0, 1.5], [2, 3]]),
        ("input=[2031_04.csv,Größe.csv]", ["2031_04.csv", "Größe.csv"]),
        ("methods=[{name:random,label:1.10}]", [{"name": "random", "label": "1.10"}]),
    ],
)
def test_text_stays_text(word, value):
    (override,) = arguments.parse("sweep", [word], ()).overrides
    assert OverridesParser.create().parse_override(override).value() == value


@pytest.mark.parametrize("out", ["2031_04", "0"])
def test_a_folder_may_be_named_like_a_number(out, cfgpu_command):
    shutil.copy(ROOT / "examples/office.csv", ".")
    site = f"input=office.csv units=path_loss_db pilots=2 out={out}"
    cfgpu_command(f"assign {site} method=greedy random_draws=1")
    assert Path(out, "assignment.csv").exists()
    shutil.rmtree(out)
    cfgpu_command(
        f"sweep {site} methods=[{{name:random,label:{out}}}] reference={out} figures=false"
    )
    assert Path(out, "summary.csv").read_text().splitlines()[1].startswith(f"{out},")


def commands_in(page):
    """The commands in a page's blocks of code and within its sentences."""
    text = page.read_text(encoding="utf-8").replace("\\\n", "")
    lines = re.findall(rf"^(?:\$ )?({PROGRAM}.*)", text, re.MULTILINE)
    return lines + [
        span.replace("\n", " ") for span in re.findall(rf"(?<!`)`({PROGRAM}[^`]*)`", text)
    ]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bash"), reason="the docs' commands are for bash")
@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_every_command_in_the_docs_survives_a_shell_and_hydra(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("mine/experiment", "outputs/mine"):
        Path(folder).mkdir(parents=True)
    shutil.copy(ROOT / "conf/experiment/cdf.yaml", "mine/experiment/campus.yaml")
    shutil.copy(ROOT / "tests/formats/3/run/config.yaml", "outputs/mine")
    for line in commands_in(page):
        if preset := re.fullmatch(r"python scripts/sweep.py experiment=(\w+)( +#.*)?", line):
            assert (ROOT / f"conf/experiment/{preset[1]}.yaml").exists()  # another test runs each
            continue
        # A pattern that the docs leave unquoted is an error here, as it is in zsh.
        script = "printf '%s\\0' " + re.sub(r"^cfgpu |^python scripts/(\w+)\.py", r"\1", line)
        shell = subprocess.run(
            ["bash", "-O", "failglob", "-c", script], capture_output=True, text=True
        )
        assert not shell.stderr, line
        command, *words = shell.stdout.split("\0")[:-1]
        requests = []
        run_with_config(command, words, requests.append)
        assert requests, line
