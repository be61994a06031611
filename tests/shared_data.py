"""Other people's results and files, which lie beside the checkout and are not part of it."""

import json
import math
from pathlib import Path

import pytest

import cfgpu

ROOT = Path(__file__).parents[1]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} is other people's data, and ../shared does not hold it here")
    return path


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text())


def system_of(case, **fields):
    return cfgpu.System(
        pilots=case["tau_p"],
        coherence_samples=case["tau_c"],
        antennas=case["antennas"],
        noise_figure_db=10 * math.log10(case["noise_w"] / (20e6 * 1.381e-23 * 290)),
        **fields,
    )
