"""What is said to Slurm and made of its answers, with shell scripts in place of its commands."""

import os
import signal
import time
from pathlib import Path
from unittest.mock import Mock

import pytest

from cfgpu.experiment.workers import slurm
from cfgpu.experiment.workers.pool import check_engine
from cfgpu.experiment.workers.submission import Phase, Submission, Worker

pytest.importorskip("submitit")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="Slurm needs Unix")
LINE = "sweep aps=6 users=4 pilots=2 drops=9 engine=slurm engine.wait=false out=run"
OURS = Worker("7_0", "cfgpu-1", "7_0_")


def program(name, body):
    Path(name).write_text(f"#!/bin/sh\n{body}\n")
    Path(name).chmod(0o755)


@pytest.fixture(autouse=True)
def programs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    for name in ("srun", "squeue", "scancel"):
        program(name, "exit 0")
    program("sbatch", 'cp "$1" asked; env > environment; echo Submitted batch job 7')


@pytest.mark.parametrize(
    ("listed", "phase"),
    [
        ("7_0|cfgpu-1|x|RUNNING|None|0", Phase.RUNNING),
        ("7_0|renamed|/run/workers/job.sh|RUNNING|None|0", Phase.RUNNING),
        ("7_0|cfgpu-1|x|COMPLETING|None|NOW", Phase.RUNNING),
        ("7_0|cfgpu-1|x|SUSPENDED|None|0", Phase.WAITING),
        ("7_0|cfgpu-1|x|PENDING|BeginTime|N/A", Phase.WAITING),
        ("7_0|cfgpu-1|x|A_LATER_STATE|None|N/A", Phase.WAITING),
        ("7_0|cfgpu-1|x|PENDING|launch failed requeued held|N/A", Phase.STUCK),
        ("7_0|cfgpu-1|x|PENDING|JobHoldMaxRequeue|N/A", Phase.STUCK),
        ("7_0|cfgpu-1|x|PREEMPTED|None|0", Phase.ENDED),
        ("7_0|cfgpu-1|x|COMPLETING|None|1000", Phase.ENDED),
        ("7_0|a later job with this id|/home/job.sh|RUNNING|None|0", Phase.ENDED),
        ("7_1|cfgpu-1|x|RUNNING|None|0", Phase.ENDED),
        ("", Phase.ENDED),
    ],
)
def test_a_job_is_waited_for_only_while_it_can_still_run(listed, phase, monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    Path("listing").write_text(listed.replace("|", "\x1f").replace("NOW", f"{time.time():.0f}"))
    program("squeue", 'test -n "$SQUEUE_PARTITION" || cat listing')
    submission = Submission("/run", "slurm", [OURS], "", [], 1, 0)
    assert slurm.states(submission)[OURS].phase is phase
    program("squeue", "exit 1")
    assert slurm.states(submission) is None


def test_each_job_asks_for_one_gpu_and_nothing_of_the_job_that_submits(cfgpu_command, monkeypatch):
    for name in ("SLURM_JOB_ID", "SLURM_MEM_PER_CPU", "SLURM_CONF"):
        monkeypatch.setenv(name, "1")
    settings = "engine.workers=3 engine.parameters.slurm_partition=a100 device=cuda"
    assert "`scancel 7`" in cfgpu_command(f"{LINE} {settings}")
    for option in ("--gpus-per-node=1", "--partition=a100", "--array=0-2"):
        assert option in Path("asked").read_text()
    assert "SLURM_CONF=1" in (passed := Path("environment").read_text())
    assert "SLURM_MEM_PER_CPU" not in passed
    cfgpu_command(f"{LINE} {settings} +engine.parameters.slurm_gres=gpu:a100:1")
    assert "--gpus-per-node" not in Path("asked").read_text()


def test_the_last_task_of_an_array_requeues_itself_alone(monkeypatch):
    for name, value in {"JOB_ID": 7, "ARRAY_JOB_ID": 7, "ARRAY_TASK_ID": 2}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    monkeypatch.setattr(signal, "signal", (handlers := {}).__setitem__)
    monkeypatch.setattr(slurm, "is_unwatched", lambda _: True)
    program("scontrol", 'echo "$@" > asked')
    order = Mock()
    order.with_default_threads().execute = lambda progress: progress(5)
    slurm.work(order)
    handlers[signal.SIGUSR2]()
    assert Path("asked").read_text() == "requeue 7_2\n"


def test_slurms_refusal_is_one_line(cfgpu_command):
    program("sbatch", "echo 'sbatch: error: invalid partition' >&2; exit 1")
    assert "invalid partition" in cfgpu_command(LINE, fails=True)


@pytest.mark.parametrize("cluster", ["local", "slurm"])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parameters": {"mem_gb": "8G"}}, "gigabytes, such as 8"),
        ({"parameters": {"timeout_min": "4:00:00"}}, "minutes"),
        ({"parameters": {"cpus_per_task": 1.5}}, "whole number"),
        ({"parameters": {"slurm_setup": "module load cuda"}}, "a list"),
        ({"parameters": {"memory": 8}}, "memory"),
        ({"parameters": None}, "a mapping"),
        ({"wait": "no"}, "true or false"),
        ({"worker": 2}, "did you mean workers"),
        ({"device": "cuda:99"}, "device=cuda:99"),
        ({"device": "cudaa"}, "unknown device"),
    ],
)
def test_a_bad_setting_of_an_engine_is_refused_with_its_fix(cluster, settings, message):
    engine = {"cluster": cluster, "workers": 2, "retries": 1, "parameters": {}} | settings
    device = engine.pop("device", "cpu")
    with pytest.raises(ValueError, match=message):
        check_engine(engine, device)
