"""A sweep: check it, compute what is missing, and write its report."""

import gc
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Unpack

from cfgpu.backends.dispatch import use_backend
from cfgpu.core.checks import InputError
from cfgpu.core.keywords import SweepKeywords
from cfgpu.core.tensors import valid_device
from cfgpu.experiment.computing import add_missing_metrics, compute
from cfgpu.experiment.plan import Plan, Task, missing_tasks
from cfgpu.experiment.resuming import log_reuse, log_revisions, prepare_folder
from cfgpu.experiment.scenario import warn_of_replaced_keys
from cfgpu.experiment.settings import sweep_request
from cfgpu.experiment.workers.pool import check_engine
from cfgpu.experiment.workers.supervisor import compute_on_workers
from cfgpu.report.progress import progress_bar
from cfgpu.report.quantities import rate_unit
from cfgpu.report.writing import report
from cfgpu.store.blocks import write_archive
from cfgpu.store.folder import locked
from cfgpu.store.keys import DEFAULTS
from cfgpu.store.naming import SWEEP, Request, folder_of
from cfgpu.store.run import MAP_FILE, Run, load_run

_log = logging.getLogger(__name__)


def sweep(**keys: Unpack[SweepKeywords]) -> Run:
    """Compare methods and rules over many drops, as the command `cfgpu sweep` does.

    It shows a progress bar, prints the table, and saves the results, figures and TensorBoard events
    in a folder. The same call resumes there, and computes only what is new or was edited.

    Args:
        **keys: the command's keys, such as `methods`, `drops`, `metrics`, `out`, `experiment`, the
            network's, and the link's (see `LinkKeywords`). A list for a key of the scenario is an
            axis. An entry of `methods` is a method, or a mapping with `name` and any of `label`,
            `options` and the link's keys. Where the command takes an import path, you may pass the
            function, module or `Receiver` itself. `system` takes a `System` in place of its keys.
            `engine` is a name, or a mapping such as `{"cluster": "local", "workers": 4}`.

    Returns:
        The `Run`, as `load_run` gives it. A notebook shows it as a table.

    Examples:
        >>> import cfgpu
        >>> def half(drops, labels, system):
        ...     return 0.5 + 0 * labels
        >>> methods = ["scalable", {"name": "scalable", "label": "ours", "power": half}]
        >>> run = cfgpu.sweep(methods=methods, aps=8, users=4, drops=5, figures=False, out="mine")
        <BLANKLINE>
        ...
        >>> run.results("ours")["throughput"].shape
        (5, 4)
    """
    return load_run(run(sweep_request(keys)))


def run(request: Request) -> Path:
    """Run the sweep that `conf/sweep.yaml` describes, and return its folder."""
    with use_backend(request.config["backend"]):  # checking the plan draws drops too
        return _sweep(request)


def _sweep(request: Request) -> Path:
    config = request.config
    rate_unit(config["rate_unit"])
    inline = config["engine"]["cluster"] is None
    if inline:
        valid_device(config["device"])
    else:
        check_engine(config["engine"], config["device"])
    folder = folder_of(request, SWEEP)
    plan = Plan(config, folder)
    warn_of_replaced_keys(config, DEFAULTS)
    _log_repeated_networks(plan)

    with locked(folder):
        prepare_folder(folder, plan)
        jobs, tasks = plan.distinct_jobs, missing_tasks(plan, folder)
        _check_disk(plan, folder, tasks)
        for note in dict.fromkeys(job.reads.note for job in jobs.values() if job.reads.note):
            _log.info(note)
        total = sum(job.scenario.drops for job in jobs.values())
        lacking = sum(task.size for task in tasks)
        log_revisions(folder, plan)
        log_reuse(folder, plan, total - lacking, total)

        add_missing_metrics(plan, folder)
        with progress_bar(config["name"], "drops", total, total - lacking) as bar:
            if inline:
                compute(plan, folder, tasks, bar.update)
            elif not compute_on_workers(plan, folder, bar.update):
                return folder
        add_missing_metrics(plan, folder)  # a worker may have died between two files
        _store_positions(plan, folder)
        with _frozen_garbage_collector():
            report(load_run(folder), figures=config["figures"])
    return folder


@contextmanager
def _frozen_garbage_collector() -> Iterator[None]:
    """Hide existing objects from the collector: drawing would make it scan all of torch's."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _log_repeated_networks(plan: Plan) -> None:
    site = plan.scenarios[0].site
    if site is not None and any(point.network.users < site.users for point in plan.scenarios):
        _log.info("Each drop draws its users from the input's %d.", site.users)
    networks = max(point.networks or 0 for point in plan.scenarios)
    if networks == 1:
        _log.warning("The drops repeat the input's one setup, so there are no intervals.")
    elif networks:
        _log.warning("The drops repeat the input's %d setups; intervals count each once.", networks)


def _check_disk(plan: Plan, folder: Path, tasks: list[Task]) -> None:
    wide_metrics = sum(entry.is_user_code or entry.name == "nmse" for entry in plan.metrics)
    per_user = (4 + wide_metrics) * plan.dtype.itemsize + 4
    needed = sum(t.size * (per_user * plan.scenarios[t.point].network.users + 32) for t in tasks)
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"the results need about {needed / 1e9:,.2f} GB and the disk of {folder} has "
            f"{free / 1e9:,.2f} GB free; make room, use fewer drops or choose another out="
        )


def _store_positions(plan: Plan, folder: Path) -> None:
    """Store the first drop's positions, so that its map can be redrawn without simulating."""
    drop = plan.scenarios[0].draw(0, 1, "cpu", plan.dtype)
    placed = {"ap_positions": drop.ap_positions, "user_positions": drop.user_positions}
    arrays = {name: points[0].numpy() for name, points in placed.items() if points is not None}
    write_archive(folder / MAP_FILE, arrays)
