"""Sweeps on real workers, which a test can hold at a known drop."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import cfgpu

DROPS = 40
# It logs the drops that it is given. From a share's 11th on, it waits while `gate` exists,
# unless its share has a pass.
METHOD = """
import pathlib, time, cfgpu

def method(drops, system, *, seed):
    share = int(drops.index[0]) // 20
    gate, passes = pathlib.Path("gate"), pathlib.Path(f"pass-{share}")
    while drops.index[0] % 20 >= 10 and gate.exists() and not passes.exists():
        pathlib.Path(f"held-{int(drops.index[0])}").touch()
        time.sleep(0.05)
    with open("seen", "a") as log:
        log.write("".join(f"{i}\\n" for i in drops.index.tolist()))
    return cfgpu.assign("greedy", drops, system, seed=seed)
"""
LINE = f"sweep aps=6 users=4 pilots=2 drops={DROPS} chunk=5 figures=false out=run"
LINE += " methods=[gated.method]"


def close_gate():
    Path("gated.py").write_text(METHOD)
    Path("gate").touch()


def open_gate():
    Path("gate").unlink(missing_ok=True)


def start(line):
    """The command, in a process of its own."""

    def usual_signals():  # nohup, and a shell's background jobs, pass on ignored ones
        for number in (signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)

    with Path("printed").open("a") as printed:
        words = [sys.executable, "-m", "cfgpu", *line.split()]
        return subprocess.Popen(words, stdout=printed, stderr=printed, preexec_fn=usual_signals)


def wait_for(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, Path("printed").read_text()
        time.sleep(0.1)


def are_held(workers=2):
    return len(list(Path().glob("held-*"))) >= workers


def assert_done_once_and_as_unbroken():
    assert sorted(map(int, Path("seen").read_text().split())) == list(range(DROPS))
    drops, system = cfgpu.sample_drops(DROPS, aps=6, users=4), cfgpu.System(pilots=2)
    expected = cfgpu.evaluate(drops, cfgpu.assign("greedy", drops, system), system)
    stored = cfgpu.load_run("run").results("gated.method")
    np.testing.assert_array_equal(stored["throughput"], expected.throughput)
    assert Path("run/summary.csv").exists()
