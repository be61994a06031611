"""Workers as Slurm jobs: submitted through submitit, watched with squeue, cancelled with scancel.

Unlike sacct, squeue needs no accounting. A job that it does not list is gone.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from cfgpu.core.checks import InputError
from cfgpu.experiment.workers.submission import (
    LOGS,
    Order,
    Phase,
    State,
    Submission,
    Worker,
    is_unwatched,
)
from cfgpu.store.records import digest

_TIME_OUT_WARNING_S = 90
_CLUSTER_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS")
# In Slurm 22.05 and 23.02, srun uses only one of a job's CPUs unless the count is repeated.
_ALL_CPUS = 'export SRUN_CPUS_PER_TASK="${SRUN_CPUS_PER_TASK:-${SLURM_CPUS_PER_TASK:-1}}"'
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}
_NEVER_STARTS = ("requeued held", "JobHoldMaxRequeue", "DependencyNeverSatisfied")
# A job is COMPLETING while it is requeued, but on a dead node it stays in that state for ever.
_LONGEST_COMPLETING_S = 300
_COMMAND_TIMEOUT_S = 120
_SEPARATOR = "\x1f"
_FIELDS = _SEPARATOR.join(["%i", "%j", "%o", "%T", "%r", "%e"])


def submit(orders: list[Order], parameters: Mapping[str, Any]) -> list[Worker]:
    """Submit one job array, with a job for each order."""
    import submitit

    folder = orders[0].folder
    executor = executor_for(folder, orders[0].config["device"], parameters)
    try:
        with _outside_any_job():
            jobs = executor.map_array(work, orders)
    except (submitit.core.utils.FailedJobError, submitit.core.utils.FailedSubmissionError) as error:
        raise InputError(
            f"sbatch refused the job script that submitit wrote in {folder / LOGS}: {error}; "
            "check engine.parameters"
        ) from None
    name = executor.parameters["job_name"]
    additional = executor.parameters.get("additional_parameters", {})
    cluster = additional.get("clusters", additional.get("cluster"))
    return [Worker(job.job_id, name, f"{job.job_id}_", cluster) for job in jobs]


def executor_for(folder: Path, device: str, parameters: Mapping[str, Any]) -> Any:
    """Return submitit's executor, or raise for parameters that it rejects. No file is written."""
    import submitit

    chosen = {key: value for key, value in parameters.items() if value is not None}
    defaults: dict[str, Any] = {"name": f"cfgpu-{digest(str(folder))[:8]}"}
    if str(device).startswith("cuda") and not _asks_for_gpus(chosen):
        defaults["gpus_per_node"] = 1
    if not chosen.keys() & {"signal_delay_s", "slurm_signal_delay_s"}:
        # The warning of a time-out kills a job that is still starting.
        defaults["slurm_signal_delay_s"] = min(
            _TIME_OUT_WARNING_S, chosen.get("timeout_min") or _TIME_OUT_WARNING_S
        )
    setup = chosen.pop("slurm_setup", chosen.pop("setup", []))
    defaults["slurm_setup"] = [_ALL_CPUS, *setup]
    executor = submitit.AutoExecutor(folder / LOGS, cluster="slurm")
    try:
        executor.update_parameters(**defaults | chosen)
    except (NameError, ValueError, TypeError, AssertionError) as error:
        raise InputError(f"submitit refused engine.parameters: {error}") from None
    return executor


@contextmanager
def _outside_any_job() -> Iterator[None]:
    """If this command runs in a Slurm job, hide that job's CPUs and memory from the new jobs."""
    names = [
        name
        for name in os.environ
        if name.startswith(("SLURM_", "SRUN_")) and not name.startswith(_CLUSTER_VARIABLES)
    ]
    hidden = {name: os.environ.pop(name) for name in names} if "SLURM_JOB_ID" in names else {}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _asks_for_gpus(parameters: Mapping[str, Any]) -> bool:
    named = {**parameters, **parameters.get("slurm_additional_parameters", {})}
    return any(
        "gpus" in key or (key.endswith("gres") and "gpu" in str(named[key])) for key in named
    )


def work(order: Order) -> None:
    """Run an order in a Slurm job."""
    import submitit

    stored: list[int] = []

    def before_time_out(*_: object) -> None:
        # Requeue only if no command watches, and only after progress, so that no job loops.
        if stored and is_unwatched(order.folder):
            # Not SLURM_JOB_ID: for an array's last task, that means the whole array.
            subprocess.run(["scontrol", "requeue", submitit.JobEnvironment().job_id], check=False)

    # submitit would stop at the warning, and ignore a cancellation.
    signal.signal(getattr(signal, f"SIG{submitit.JobEnvironment.USR_SIG}"), before_time_out)
    signal.signal(signal.SIGTERM, _exit_cleanly)
    # If Slurm does not confine the job, torch would take every core of the node.
    cpus = int(os.environ.get("SLURM_CPUS_PER_TASK") or torch.get_num_threads())
    order.with_default_threads(min(cpus, torch.get_num_threads())).execute(stored.append)


def _exit_cleanly(number: int, _: object) -> None:
    """Exit by an exception, so that finished results are stored. Slurm repeats the signal."""
    signal.signal(number, signal.SIG_IGN)
    sys.exit(128 + number)


def states(submission: Submission) -> dict[Worker, State] | None:
    """Return each worker's state, or None if Slurm does not answer."""
    workers, logs = submission.workers, Path(submission.folder, LOGS)
    options = ["--noheader", "--all", "--array", "--states=all", f"--user={os.getuid()}"]
    listing = _run_command(["squeue", *options, f"--format={_FIELDS}", *_cluster_option(workers)])
    if listing is None:
        return None
    result = dict.fromkeys(workers, State(Phase.ENDED, "is gone"))
    by_id = {worker.id: worker for worker in workers}
    for line in listing.split("\n"):
        job, *fields = line.strip(" ").split(_SEPARATOR)
        if job in by_id and len(fields) == _FIELDS.count(_SEPARATOR):
            name, script, *status = fields
            if name == by_id[job].name or Path(script).parent == logs:
                result[by_id[job]] = _state(*status)
    return result


def cancel(workers: list[Worker]) -> None:
    _run_command(["scancel", *_cluster_option(workers), *(worker.id for worker in workers)])


def cancel_command(workers: list[Worker]) -> str:
    arrays = dict.fromkeys(worker.id.partition("_")[0] for worker in workers)
    return " ".join(["scancel", *_cluster_option(workers), *arrays])


def _state(state: str, reason: str, end: str) -> State:
    word = state.lower().replace("_", " ")
    if state in _ENDED:
        return State(Phase.ENDED, f"ended as {state}")
    if state == "COMPLETING" and end.isdecimal() and time.time() > int(end) + _LONGEST_COMPLETING_S:
        return State(Phase.ENDED, "is stuck completing")
    if state in ("RUNNING", "COMPLETING"):
        return State(Phase.RUNNING, "is running")
    is_stuck = any(text in reason for text in _NEVER_STARTS)
    why = "" if reason == "None" else f" ({reason})"
    return State(Phase.STUCK if is_stuck else Phase.WAITING, f"is {word}{why}")


def _cluster_option(workers: list[Worker]) -> list[str]:
    return [f"--clusters={name}" for name in {worker.slurm_cluster for worker in workers} if name]


def _run_command(command: list[str]) -> str | None:
    """Return the output of a Slurm command, or None if it fails."""
    # A user's defaults for these commands could hide jobs, or ask a question.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            command,
            env=environment | {"SLURM_TIME_FORMAT": "%s"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_TIMEOUT_S,
            check=True,
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None
