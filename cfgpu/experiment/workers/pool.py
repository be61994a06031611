"""Watch and cancel the workers of a submission on any engine, and check an engine's settings."""

import logging
import re
import shutil
import time
import warnings
from collections import Counter
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from cfgpu.backends.memory import require_memory
from cfgpu.core.checks import InputError, flag, invalid, number, one_of, whole_number
from cfgpu.core.tensors import valid_device
from cfgpu.experiment.workers import local, slurm
from cfgpu.experiment.workers.slurm import executor_for
from cfgpu.experiment.workers.submission import LOGS, Phase, State, Submission, Worker

# Each module has `submit`, `states`, `cancel` and `cancel_command`.
ENGINES: dict[str, ModuleType] = {"local": local, "slurm": slurm}
_POLL_S, _STOP_TIMEOUT_S = 0.5, 90.0
_ERROR = re.compile(r"^[\w.]*(?:Error|Exception)(?:: .*)?$", re.MULTILINE)
_WARNING = re.compile(r":\d+: UserWarning: (.*)")
_log = logging.getLogger(__name__)
_COUNT_KEYS = ("timeout_min", "cpus_per_task", "gpus_per_node", "tasks_per_node", "nodes")
_LIST_KEYS = ("setup", "local_setup", "slurm_setup", "slurm_teardown", "slurm_srun_args")
# The local engine also accepts Slurm's keys, so that one preset can serve both engines.
_PROCESS_BYTES = 150e6  # the least that a worker holds, beside the libraries that all share
_LOCAL_KEYS = (*_COUNT_KEYS, "mem_gb", "name", "stderr_to_stdout", "setup", "local_setup")


class WorkerPool:
    """The workers of one submission, with their states at the last successful `poll`."""

    def __init__(self, submission: Submission) -> None:
        self.submission, self._engine = submission, ENGINES[submission.cluster]
        self.states = dict.fromkeys(submission.workers, State(Phase.WAITING, "is submitted"))
        self._is_answering = True

    def poll(self) -> bool:
        """Update the states. Return whether the engine answered."""
        answer = self._engine.states(self.submission)
        if answer is None and self._is_answering:
            _log.warning("Slurm's squeue does not answer; assuming that the jobs still run.")
        self._is_answering = answer is not None
        for worker, state in (answer or {}).items():
            if self.states[worker].phase is not Phase.ENDED or state.phase is not Phase.ENDED:
                self.states[worker] = state  # Slurm soon forgets how a job ended
        return self._is_answering

    @property
    def is_alive(self) -> bool:
        return any(state.is_alive for state in self.states.values())

    @property
    def cancel_command(self) -> str:
        return self._engine.cancel_command(self._in_phase(Phase.RUNNING, Phase.WAITING))

    def summary(self) -> str:
        """Return a text such as "2 running, 6 pending (Priority)"."""
        counts = Counter(state.description.removeprefix("is ") for state in self.states.values())
        return ", ".join(f"{count} {state_text}" for state_text, count in counts.items())

    def cancel(self) -> bool:
        """Cancel the workers that the engine still lists as ours. Return whether it answered."""
        has_answered = self.poll()
        if has_answered and (listed := self._in_phase(Phase.RUNNING, Phase.WAITING, Phase.STUCK)):
            self._engine.cancel(listed)
        return has_answered

    def stop(self) -> None:
        """Cancel the workers, and wait until none can write any more."""
        if not self.cancel() or not self.wait_while_running(_STOP_TIMEOUT_S):
            raise InputError(
                f"the workers of an earlier command in {self.submission.folder} could not be "
                f"stopped; run `{self.cancel_command}`, or choose another out="
            )

    def wait_while_running(self, timeout_s: float) -> bool:
        """Wait until no worker runs. Return False if one still does."""
        deadline = time.monotonic() + timeout_s
        while self.poll() and self._in_phase(Phase.RUNNING) and time.monotonic() < deadline:
            time.sleep(_POLL_S)
        return not self._in_phase(Phase.RUNNING)

    def causes(self) -> str:
        """Return why the workers ended, with each cause once."""
        first: dict[str, Worker] = {}
        for worker, state in self.states.items():
            first.setdefault(self._cause(worker, state), worker)
        unusual = [cause for cause in first if cause not in ("ended", "ended as COMPLETED")]
        return "; ".join(f"job {first[cause].id} {cause}" for cause in unusual or first)

    def repeat_warnings(self) -> None:
        """Repeat the warnings in the logs, which nobody reads if the workers succeed."""
        logs = [log for worker in self.states for log in self._logs(worker)]
        for message in dict.fromkeys(
            message for log in logs for message in _WARNING.findall(_tail(log))
        ):
            warnings.warn(message, stacklevel=2)

    def _logs(self, worker: Worker) -> list[Path]:
        return list(Path(self.submission.folder, LOGS).glob(f"{worker.log}*log.*"))

    def _in_phase(self, *phases: Phase) -> list[Worker]:
        return [worker for worker, state in self.states.items() if state.phase in phases]

    def _cause(self, worker: Worker, state: State) -> str:
        logs = self._logs(worker)
        if not logs and "FAILED" in state.description:
            return "failed with no log, as when the nodes do not share this folder"
        errors = [error for log in logs for error in _ERROR.findall(_tail(log))]
        return f"failed with {errors[-1].strip()}" if errors else state.description


def _tail(log: Path, size: int = 16384) -> str:
    with log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - size))
        return file.read().decode(errors="replace")


def check_engine(engine: Mapping[str, Any], device: str) -> None:
    """Raise if the engine's settings are not valid, or if it cannot run on this machine."""
    cluster = one_of("engine.cluster", engine["cluster"], ENGINES)
    for key in engine:
        one_of("key of engine", key, ("cluster", "workers", "retries", "wait", "parameters"))
    whole_number("engine.workers", engine.get("workers"))
    whole_number("engine.retries", engine.get("retries"), least=0)
    flag("engine.wait", engine.get("wait", True))
    parameters = _checked_parameters(engine.get("parameters"))
    if cluster == "slurm":
        _check_slurm(parameters, device)
        return
    valid_device(device)
    needed, workers = engine["workers"] * _PROCESS_BYTES, f"engine.workers={engine['workers']}"
    require_memory(needed, valid_device("cpu"), workers, "use fewer, such as one for each core")
    for key in parameters:
        if not key.startswith("slurm_"):
            one_of("key of engine.parameters", key, _LOCAL_KEYS)


def _checked_parameters(parameters: Any) -> dict[str, Any]:
    if not isinstance(parameters, dict):
        raise invalid("engine.parameters", parameters, "a mapping, as in {timeout_min:60}")
    for key, value in parameters.items():
        name = f"engine.parameters.{key}"
        if value is None:
            continue
        if key == "mem_gb" and isinstance(value, str):
            raise invalid(name, value, "a plain number of gigabytes, such as 8")
        if key == "timeout_min" and isinstance(value, str):
            raise invalid(name, value, "a plain number of minutes, such as 240")
        if key == "mem_gb":
            number(name, value, least=0)
        if key in _COUNT_KEYS:
            whole_number(name, value, least=0)
        if key in _LIST_KEYS and not (
            isinstance(value, list) and all(type(v) is str for v in value)
        ):
            raise invalid(name, value, "a list of texts, as in ['module load cuda']")
        if key == "slurm_additional_parameters" and not isinstance(value, dict):
            raise invalid(name, value, "a mapping, as in {nice:100}")
    return parameters


def _check_slurm(parameters: Mapping[str, Any], device: str) -> None:
    if find_spec("submitit") is None:
        raise InputError(
            "engine=slurm needs submitit; install cfgpu's cluster extra, or use engine=local"
        )
    for program in ("srun", "sbatch", "squeue", "scancel"):
        if shutil.which(program) is None:
            raise InputError(
                f"Slurm's {program} is not on the PATH; run on a login node, or use engine=local"
            )
    executor_for(Path(), device, parameters)
    # The GPUs are on other machines.
    if (gpu := re.fullmatch(r"cuda(?::(\d+))?", str(device))) is None:
        valid_device(device)
    elif int(gpu[1] or 0) >= (parameters.get("gpus_per_node") or 1):
        raise InputError(f"device={device}, but Slurm chooses each job's GPU; use device=cuda")
