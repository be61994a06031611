"""Sweeps on a real Slurm. docs/clusters.md says how to run these.

They act only on the ids of jobs that they submitted. Only the tests of preemption could affect
others' jobs, so they need CFGPU_TEST_PREEMPTION and an empty queue.
"""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from cfgpu.experiment.workers.pool import WorkerPool
from cfgpu.experiment.workers.submission import read_submission
from tests import gated

pytestmark = [pytest.mark.slurm, pytest.mark.slow]
LINE = f"{gated.LINE} engine=slurm engine.workers=2 engine.retries=0"
LINE += " engine.parameters.cpus_per_task=1 engine.parameters.mem_gb=2"
TIME = "engine.parameters.timeout_min"


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout.strip()


@pytest.fixture(scope="module", autouse=True)
def needs_slurm():
    pytest.importorskip("submitit")
    if shutil.which("sbatch") is None:
        pytest.skip("there is no Slurm here")
    # With no configuration, Slurm's commands would look for a controller in the DNS.
    if not Path(os.environ.get("SLURM_CONF", "/etc/slurm/slurm.conf")).exists():
        pytest.skip("Slurm is not configured here; set SLURM_CONF")
    if subprocess.run(["scontrol", "ping"], capture_output=True).returncode:
        pytest.skip("Slurm's controller does not answer")


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """Start the command, and return it once its workers are half way."""
    monkeypatch.chdir(tmp_path)
    gated.close_gate()
    commands = []

    def start(more=""):
        commands.append(gated.start(f"{LINE} {TIME}=15 {more}"))
        gated.wait_for(gated.are_held)
        return commands[-1]

    yield start
    for command in commands:
        command.kill()
        command.wait()
    if submission := read_submission(Path("run")):
        WorkerPool(submission).cancel()


def jobs():
    return [worker.id for worker in read_submission(Path("run")).workers]


def states(ids):
    listing = slurm("squeue", "-h", "-r", "-t", "all", "-o", "%T", "-j", ",".join(ids))
    return set(listing.split())


def printed():
    return Path("printed").read_text()


def as_operator(*words):
    if subprocess.run(words, capture_output=True).returncode:
        pytest.skip(f"{' '.join(words[:2])} is not allowed to this user")


def assert_finishes(command, *, submissions):
    gated.open_gate()
    assert command.wait(600) == 0, printed()
    assert len(list(Path("run/workers").glob("*_submission.sh"))) == submissions
    assert "Traceback" not in printed()
    gated.assert_done_once_and_as_unbroken()


def test_cancelled_jobs_are_replaced(sweep):
    command = sweep()
    slurm("scancel", *jobs())
    gated.wait_for(lambda: "ended as CANCELLED" in printed())
    assert_finishes(command, submissions=2)


@pytest.fixture
def preemption():
    """The setting for jobs that can be preempted, and a function that preempts them."""
    partitions = os.environ.get("CFGPU_TEST_PREEMPTION")
    if not partitions or slurm("squeue", "-h", "--all"):
        pytest.skip("it needs CFGPU_TEST_PREEMPTION=low,high on an idle cluster of one node")
    low, high = partitions.split(",")
    cpus = slurm("sinfo", "-h", "-p", high, "-o", "%c")
    job = "sbatch", "-p", high, "-c", cpus, "--mem=100", "-t", "1", "--wrap=true"
    return f"engine.parameters.slurm_partition={low}", lambda: slurm(*job)


def test_preempted_jobs_are_replaced(preemption, sweep):
    partition, preempt = preemption
    command = sweep(partition)
    preempt()
    gated.wait_for(lambda: "ended as PREEMPTED" in printed())
    assert_finishes(command, submissions=2)


def test_suspended_jobs_are_waited_for(sweep):
    command = sweep()
    as_operator("scontrol", "suspend", ",".join(jobs()))
    gated.wait_for(lambda: "is suspended" in printed())
    slurm("scontrol", "resume", ",".join(jobs()))
    assert_finishes(command, submissions=1)


def start_now(ids):
    """Slurm holds a requeued job back for two minutes."""
    gated.wait_for(lambda: states(ids) == {"PENDING"})
    for job in ids:
        slurm("scontrol", "update", f"JobId={job}", "StartTime=now")


def test_requeued_jobs_go_on_where_they_stopped(sweep):
    command = sweep()
    slurm("scontrol", "requeue", ",".join(jobs()))
    start_now(jobs())
    assert_finishes(command, submissions=1)


def test_jobs_that_time_out_are_replaced_without_a_retry(sweep):
    command = sweep(f"{TIME}=1")
    gated.wait_for(lambda: "ended as TIMEOUT" in printed())
    assert_finishes(command, submissions=2)


def test_jobs_that_were_left_requeue_themselves_before_they_time_out(sweep):
    assert sweep(f"{TIME}=1 engine.wait=false").wait(60) == 0
    start_now(ids := jobs())
    gated.open_gate()
    gated.wait_for(lambda: states(ids) == {"COMPLETED"})
    assert_finishes(sweep(f"{TIME}=1 engine.wait=false"), submissions=1)


def test_the_last_task_is_requeued_without_those_that_have_finished(preemption, sweep):
    partition, preempt = preemption
    if "send_user_signal" not in slurm("scontrol", "show", "config"):
        pytest.skip("this Slurm does not warn a job that it preempts")
    assert sweep(f"{partition} engine.wait=false").wait(60) == 0
    first, last = jobs()
    Path("pass-0").touch()
    gated.wait_for(lambda: states([first]) == {"COMPLETED"})
    preempt()
    start_now([last])
    assert states([first]) == {"COMPLETED"}
    gated.open_gate()
    gated.wait_for(lambda: states([first, last]) == {"COMPLETED"})
    assert_finishes(sweep(f"{partition} engine.wait=false"), submissions=1)


@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM", "SIGKILL"])
def test_jobs_outlive_the_command_which_then_collects_them(name, sweep):
    command = sweep()
    command.send_signal(getattr(signal, name))
    command.wait()
    command = sweep()
    gated.wait_for(lambda: "earlier command: 2 running" in printed())
    assert_finishes(command, submissions=1)


def test_ctrl_c_cancels_the_jobs_and_the_same_command_resumes(sweep):
    command, ids = sweep(), jobs()
    command.send_signal(signal.SIGINT)
    assert command.wait(60) == 130
    gated.wait_for(lambda: states(ids) == {"CANCELLED"}, 60)
    assert_finishes(sweep(), submissions=2)


def test_jobs_that_always_fail_end_the_command_with_their_error(sweep):
    Path("gated.py").write_text("def method(drops, system, *, seed):\n    return {}[7]")
    assert gated.start(f"{LINE} {TIME}=15").wait(600) == 2
    assert "failed with KeyError: 7" in printed().splitlines()[-1]
