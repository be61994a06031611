"""Names, stored work and numbers of release d3506fc, which no later release may change."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import cfgpu
from cfgpu.methods.registry import METHODS
from tests.released.cases import COMMANDS, NUMBERS, TRAINING, names_written_by
from tests.shared_data import ROOT

FIXTURES = ROOT / "tests/formats/1"
IMPROVED = {"rate_search live", "learned live"}  # their version 2 counts the cost of changes
RUN = "sweep aps=8 users=[4,5] pilots=2 methods=[repulsive,oracle] figures=false out=run"


@pytest.mark.parametrize("command", COMMANDS)
def test_default_folders_and_result_keys_keep_their_names(command, cfgpu_command, monkeypatch):
    for method in METHODS.values():  # a later version alone may rename a method's results
        monkeypatch.setitem(vars(method), "version", 1)
    assert names_written_by(command) == json.loads((FIXTURES / "names.json").read_text())[command]


@pytest.mark.parametrize("name", sorted(NUMBERS.keys() - IMPROVED))
def test_every_method_and_receiver_gives_the_released_numbers(name):
    released = np.load(FIXTURES / "numbers.npz")[name]
    # Hundreds of gradient steps amplify a difference in rounding.
    tolerance = 1e-3 if name == "downlink max_min" else 1e-7
    np.testing.assert_allclose(NUMBERS[name](), released, rtol=tolerance)


def test_a_released_run_resumes_without_recomputing(cfgpu_command):
    shutil.copytree(FIXTURES / "run", "run")
    stored = cfgpu.load_run("run").results("repulsive", users=5)
    assert "Reusing 24 of 24" in cfgpu_command(f"{RUN} drops=6")
    assert "Reusing 24 of 36" in cfgpu_command(f"{RUN} drops=9")
    extended = cfgpu.load_run("run").results("repulsive", users=5)
    assert extended["index"].tolist() == list(range(9))
    for name, values in stored.items():  # the times too, which would differ if computed again
        np.testing.assert_array_equal(extended[name][:6], values)
    assert np.isnan(extended["nmse"]).all(1).tolist() == [True] * 6 + [False] * 3
    np.testing.assert_allclose(extended["spectral_efficiency"], extended["throughput"] / 20e6)


def test_a_released_training_resumes_to_the_weights_that_it_would_have_reached(cfgpu_command):
    shutil.copytree(FIXTURES / "training", "training")
    printed = cfgpu_command(f"{TRAINING} out=training")
    assert "from step 2" in printed
    assert "is yours" not in printed
    reached, expected = (
        safetensors.torch.load_file(path)
        for path in (Path("training/last.safetensors"), FIXTURES / "training_finished.safetensors")
    )
    torch.testing.assert_close(reached, expected, rtol=1e-3, atol=1e-4)
