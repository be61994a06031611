import gc
import os
import sys
from unittest.mock import patch

import pytest

from cfgpu.backends.dispatch import OPERATIONS, use_backend
from cfgpu.cli.main import main
from cfgpu.learning.trainer import Trainer
from cfgpu.link.fading.channel import Channel
from tests.workloads import ON_MATRICES


def pytest_configure(config):
    gc.set_threshold(50_000)  # each full collection scans all of torch's objects
    # Processes that each took every core would fight for them.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    """Run the test on the compiled kernels and on their torch references."""
    with use_backend(request.param):
        yield request.param


@pytest.fixture(autouse=True)
def quick_tests_skip_the_long_compilations(request, monkeypatch):
    """These kernels take 40 seconds to compile. The slow tests hold them to their references."""
    if request.node.get_closest_marker("slow") is None:
        for operation in OPERATIONS:
            if operation.__name__ in ON_MATRICES:
                monkeypatch.setattr(operation, "kernels", [])


@pytest.fixture
def on_the_same_draws(monkeypatch):
    """Take the sampling error out, so that only an optimiser is tested."""
    monkeypatch.setattr(Channel, "for_choosing", Channel.detached)


@pytest.fixture
def ctrl_c_after_three_steps():
    """A context in which any training is interrupted."""
    step = Trainer.step

    def interrupted(self, *given):
        if self.done == 3:
            raise KeyboardInterrupt
        return step(self, *given)

    return patch.object(Trainer, "step", interrupted)


@pytest.fixture
def cfgpu_command(tmp_path, monkeypatch, capsys):
    """Run a command line in a scratch folder. Returns what it printed, or its one-line error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(line, *more, fails=False):
        capsys.readouterr()
        status = main([*line.split(), *more])
        printed = capsys.readouterr()
        assert status == (2 if fails else 0), printed.err
        if fails:
            *progress, error = printed.err.rstrip().split("\n")
            assert error.startswith("error: ")
            assert all(line.startswith(("\r", "Compiling", "Resuming")) for line in progress), (
                progress
            )
            return error
        return printed.out + printed.err

    yield run
    for path in tmp_path.glob("*.py"):  # the next test's module of that name is another one
        sys.modules.pop(path.stem, None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A whole command takes half a second or more."""
    for item in items:
        if "cfgpu_command" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
