"""Editors and mypy know the keywords that the public functions take."""

import inspect
import re
import subprocess
import sys

import pytest

from cfgpu.assignment.registry import METHODS
from cfgpu.core import keywords
from cfgpu.experiment.settings import sweep_request
from cfgpu.experiment.training.run import _defaults
from cfgpu.link.keys import LinkKeys
from cfgpu.link.objectives import OBJECTIVE_KEYS
from cfgpu.metrics.keys import MetricKeys
from cfgpu.network.keys import Knowledge
from tests.shared_data import ROOT

CALLS = [
    "evaluate(drops, labels, system, {})",
    "SINR(system, {})",
    'measure("nmse", drops, labels, system, {})',
    'assign("rate_search", drops, system, effort=2, {})',
    'solve("repulsive", drops, system, {})',
    "optimize_pilot_power(labels, drops, system, {})",
    'best_pilots("scalable", drops, system, {})',
    "sweep(drops=2, {})",
    "train(steps=2, users=[8, 9], {})",
]
SCRIPT = """import cfgpu
system, drops = cfgpu.System(), cfgpu.sample_drops(2)
labels = cfgpu.assign(lambda drops, system, *, seed, mine: None, drops, system, mine=3)
"""


def test_the_types_list_exactly_the_keys_that_are_taken():
    link, options = set(vars(LinkKeys())), {o for m in METHODS.values() for o in m.options}
    aim = {*OBJECTIVE_KEYS, *vars(Knowledge()), "assumed_error_db"}
    assert keywords.LinkKeywords.__optional_keys__ == link
    assert keywords.MeasureKeywords.__optional_keys__ == link | set(vars(MetricKeys()))
    assert keywords.SolveKeywords.__optional_keys__ == link | aim | options
    assert keywords.TrainKeywords.__optional_keys__ == _defaults().keys() - {"network", "out"}
    assert keywords.SweepKeywords.__optional_keys__ == {
        *sweep_request({}).config,
        "experiment",
        "system",
    }


def test_every_link_keyword_is_described():
    described = re.findall(r"^ {4}(\w+):", inspect.getdoc(keywords.LinkKeywords), re.MULTILINE)
    assert set(described) == set(vars(LinkKeys()))


@pytest.mark.slow
def test_mypy_finds_a_misspelt_keyword_in_a_users_script_and_passes_the_right_one(tmp_path):
    spellings = ('receiver="mmse"', 'reciever="mmse"')
    lines = [f"cfgpu.{call.format(keyword)}" for keyword in spellings for call in CALLS]
    (script := tmp_path / "script.py").write_text(SCRIPT + "\n".join(lines))
    command = [sys.executable, "-m", "mypy", str(script)]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    refused = {int(line) for line in re.findall(r"script\.py:(\d+): error", printed)}
    first = SCRIPT.count("\n") + len(CALLS) + 1
    assert refused == set(range(first, first + len(CALLS))), printed
