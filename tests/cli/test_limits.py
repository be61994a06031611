"""A count beyond its limit is refused before any work, with a cure that the command offers."""

import re

import pytest

import cfgpu
from cfgpu.core.checks import LIMITS
from tests.shared_data import ROOT

SWEEP = "sweep aps=6 users=4 pilots=2 drops=2 figures=false methods=[random]"
TRAIN = "train aps=6 users=4 pilots=2 steps=1 validation_drops=4"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{SWEEP} seed=range(0,1000) side_m=range(100,1100)", "1,000,000 combinations"),
        (f"{SWEEP} -m seed=range(0,1000) side_m=range(100,1100)", "1,000,000 combinations"),
        (f"{SWEEP} realisations=1000000000000", "at most 10,000,000"),
        (
            f"{SWEEP} methods=[{{name:repulsive,options:{{restarts:1000000000}}}}]",
            "at most 100,000",
        ),
        (f"{SWEEP} threads=100000", "threads=100000 is beyond the limit"),
        (f"{SWEEP} antennas=100000 receiver=mmse", "fewer APs, users or antennas"),
        (f"{SWEEP} aps=1000000 drops=1000000 chunk=1000000", "chunk=1000000 needs about"),
        (f"{TRAIN} starts=1000000000", "at most 10,000"),
        (f"{TRAIN} batch=100000000000", "batch=100000000000"),
        (f"{TRAIN} validation_drops=100000000000", "validation_drops=100000000000 needs about"),
    ],
)
def test_a_huge_count_is_refused_by_its_own_name(line, words, cfgpu_command):
    error = cfgpu_command(line, fails=True)
    assert words in error and "first=" not in error


def test_movement_that_would_take_for_ever_to_follow_is_refused():
    with pytest.raises(cfgpu.InputError, match="cross the area"):
        cfgpu.sample_tracks(1, mobility="waypoint", speed_mps=900, step_s=3600, side_m=10)[0]
    drops, system = cfgpu.sample_drops(1, aps=2, users=2), cfgpu.System(coherence_samples=10**6)
    with pytest.raises(cfgpu.InputError, match="far longer than the channel lasts"):
        cfgpu.evaluate(drops, "oracle", system, speed_mps=30)


def test_the_docs_state_each_limit():
    text = (ROOT / "docs/configuration.md").read_text(encoding="utf-8").partition("## Limits")[2]
    rows = re.findall(r"^\| ([\d,]+) \| (.*)", text, re.MULTILINE)
    stated = {
        name: int(most.replace(",", ""))
        for most, row in rows
        for name in re.findall("`(.+?)`", row)
    }
    assert stated == {name: LIMITS[name] for name in LIMITS.keys() - {"threads", "points"}}
