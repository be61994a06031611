"""Format 3, and the second and third versions of the power rules.

`python -m tests.released.test_format_3` recorded the fixtures, of which `rules_3.npz` has the
cases of THIRD. Later versions add their own.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import cfgpu
from cfgpu.cli.main import main
from cfgpu.core import checkpoint
from cfgpu.link import link
from tests.released import cases_2
from tests.shared_data import ROOT

FOLDER = ROOT / "tests/formats/3"
SMALL = "sweep aps=8 users=5 pilots=2 antennas=2 realisations=4 figures=false"
RUN = (
    f"{SMALL} out=run methods=[{{name:scalable,label:full,power:full}},"
    "{name:scalable,label:searched,serving:search,ap_load:2},"
    "{name:oracle,link:downlink,receiver:mmse,averaging:deterministic}]"
)
REVISED = [
    name
    for name in cases_2.NUMBERS
    if {"downlink", "max_min"} <= (words := set(name.split()))
    or (words & set(cases_2._SAMPLED) and words & {"max_min", "sum_rate"})
]
THIRD = [name for name in REVISED if "uplink" in name.split()]


class Level(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, drops, labels, system):
        return self.level.sigmoid().expand(labels.shape)


@pytest.mark.parametrize("case", REVISED)
def test_a_revised_rule_gives_the_numbers_of_its_version(case):
    with np.load(FOLDER / ("rules_3.npz" if case in THIRD else "numbers.npz")) as numbers:
        # The optimisers stop at a tolerance, which rounding can move by a step.
        np.testing.assert_allclose(cases_2.NUMBERS[case](), numbers[case], rtol=1e-4)


def test_a_run_whose_entries_set_link_keys_opens_and_resumes(cfgpu_command):
    shutil.copytree(FOLDER / "run", "run")
    run = cfgpu.load_run("run")
    assert [cell.settings["power"] for cell in run.cells] == ["full", "max_min", "max_min"]
    assert [cell.is_approximate for cell in run.cells] == [False, False, True]
    assert (run.results("searched")["serving"].sum(2) <= 2).all()
    assert "Reusing 12 of 18" in cfgpu_command(f"{RUN} drops=6")


def test_a_rules_checkpoint_loads():
    file = FOLDER / "power_rule.safetensors"
    drops, rule = cfgpu.sample_drops(1, aps=4, users=2), {"name": Level, "checkpoint": file}
    power = cfgpu.evaluate(drops, [0, 1], cfgpu.System(), power=rule).power
    assert checkpoint.load(file).version == 3
    assert (power == checkpoint.load(file).weights["level"].sigmoid()).all() and power[0, 0] > 0.5


def test_a_rerun_recomputes_only_what_a_revised_rule_affects_and_says_why(
    cfgpu_command, monkeypatch
):
    aimed = "{name:rate_search,label:aimed,options:{link:downlink,power:max_min}}"
    line = f"{SMALL} out=run link=[uplink,downlink] methods=[random,{aimed}]"
    with monkeypatch.context() as patch:
        patch.setattr(link, "REVISIONS", {})
        cfgpu_command(line, "drops=4")
    old = {path: path.read_bytes() for path in Path("run/results").rglob("*.npz")}
    printed = cfgpu_command(line, "drops=6")
    assert "Reusing 4 of 24 results in run: random." in printed
    assert "Recomputing aimed, random, since a rule has a new version" in printed
    assert "power=max_min in the downlink now finds the proved optimum" in printed
    renewed = {cell.folder for cell in cfgpu.load_run("run").cells[1:]}
    assert not renewed & {path.parent for path in old}
    assert len(cfgpu.load_run("run/earlier/1").results("random", link="downlink")["sinr"]) == 4
    assert "Recomputing" not in cfgpu_command(line, "drops=6")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    os.chdir(FOLDER)
    np.savez_compressed("numbers.npz", **{case: cases_2.NUMBERS[case]() for case in REVISED})
    assert main([*RUN.split(), "drops=4"]) == 0
    shutil.rmtree("run/tensorboard")
    cfgpu.train(Level(), decides="power", aps=8, users=5, steps=4, validation_drops=4, out="net")
    Path("net/best.safetensors").rename("power_rule.safetensors")
    shutil.rmtree("net")
