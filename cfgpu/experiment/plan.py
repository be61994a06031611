"""A sweep's plan, and the tasks that remain of it.

The plan checks the configuration and has one job for each scenario and method. A task is a range
of drops that some methods still lack. Tasks can be done in any process and in any order.
"""

import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from cfgpu.assignment.method import Reads
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.solve import evaluate_solution, solve_problem
from cfgpu.assignment.solver import Solver, warn_of_unread_options
from cfgpu.assignment.surrogate.simplified import as_mr_rayleigh
from cfgpu.backends.dispatch import check_backend
from cfgpu.backends.memory import require_memory
from cfgpu.core.checks import (
    InputError,
    NotApplicableError,
    flag,
    one_of,
    whole_number_or_none,
)
from cfgpu.core.system import System
from cfgpu.core.tensors import valid_dtype
from cfgpu.experiment.entries import (
    Entry,
    MetricEntry,
    check_user_metrics,
    metrics_of_tracks,
    parse_entries,
    parse_metrics,
)
from cfgpu.experiment.scenario import (
    Scenario,
    axes_of,
    points_of,
    read_site,
    scenario_at,
    site_digest,
)
from cfgpu.following.follow import Follower, for_first_plan, warn_of_unread_hysteresis
from cfgpu.link.evaluation import ORACLE
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.keys import warn_of_unread_keys
from cfgpu.link.user_rule import is_user_rule
from cfgpu.metrics.keys import MetricKeys
from cfgpu.network.drops import Drops, replace_unchecked, some_users
from cfgpu.network.keys import NetworkKeys, warn_of_unread_sizes
from cfgpu.store.blocks import Blocks
from cfgpu.store.dependencies import Dependencies
from cfgpu.store.keys import DEFAULTS, REPLACED_BY_INPUT, as_list
from cfgpu.store.naming import safe_name, scenario_key
from cfgpu.store.records import digest
from cfgpu.store.run import load_run
from cfgpu.store.timings import read_timing

# Raise this when a correction changes the numbers, so that stored results are not reused.
MODEL_VERSION = 1
_REPORT_BYTES_PER_USER = 24
_TRIAL_USERS = 3


@dataclass(frozen=True, eq=False)
class Job:
    """One method on one scenario. The scenario has the link keys that the method's entry sets.

    Attributes:
        reads: which inputs the method reads, with a note for the user.
        unread: the keys that would have no effect as its options.
        folder: its folder in the run, named by a hash of everything that the results depend on.
        skipped: why the method does not apply, or "".
        assignment: a hash that is equal for two jobs of a point if they can share their pilots.
        outdated: the folder that it had under an earlier version of a rule, and what has changed.
        served_as: the job whose serving sets replace the link's serving rule.
    """

    scenario: Scenario
    entry: Entry
    solver: Solver
    reads: Reads
    unread: set[str]
    folder: str
    skipped: str
    assignment: str
    outdated: dict[str, str]
    served_as: "Job | None" = None

    def problem(self, drops: Drops) -> Problem:
        """Return the problem on these drops, with the serving sets of `served_as` if set."""
        problem = self.scenario.problem(drops)
        if self.served_as is None:
            return problem
        reference = self.served_as.problem(drops)
        solution = solve_problem(self.served_as.solver, reference)
        serving = solution.serving
        if serving is None and reference.link.keys.is_named("serving", "search"):
            serving = evaluate_solution(reference, solution).serving
        elif serving is None:
            serving = reference.channel(solution.labels).serving
        return problem.with_link(serving="all" if serving is None else serving)


class Plan:
    """A checked sweep. The constructor raises for all bad input that shows without doing the work.

    It reads the run's `folder` to learn which weights and files the stored results used.

    Attributes:
        jobs: `jobs[point][method]`. `all_jobs` is the same as a flat list.
        distinct_jobs: the jobs that run, by folder. Two labels for one method share a folder.
        discarded: the folders of results that `recompute=` names.
        discarded_metrics: the subfolders of metrics that `recompute=` names.
    """

    def __init__(self, config: Mapping[str, Any], folder: Path, *, quiet: bool = False) -> None:
        self.config = dict(config)
        self.entries, self.axes = parse_entries(config["methods"]), axes_of(config)
        self.dtype = valid_dtype(config["dtype"])
        self.constants = MetricKeys.picked_from(config)
        self.dependencies = Dependencies(folder)
        set_keys = {key for key, value in DEFAULTS.items() if config.get(key) != value}
        set_keys = set_keys.union(*(entry.link for entry in self.entries))
        self.metrics = parse_metrics(config["metrics"], self.constants, self.dependencies, set_keys)
        self.reference = self._reference()
        recomputed_methods, recomputed_metrics = self._to_recompute()
        self._check_options()
        points = points_of(config)
        site = read_site(points[0], quiet=quiet)
        self.scenarios = [scenario_at(point, site) for point in points]
        if any(scenario.movement for scenario in self.scenarios):
            self.metrics += metrics_of_tracks(self.metrics, self.dependencies)
        for scenario in self.scenarios:
            self._check_memory(scenario)
            self.constants.targets_mbps(scenario.network.users)
            for entry in {repr(entry.link): entry for entry in self.entries}.values():
                self._check_link(scenario, entry)
        self._few_users = _first_users(self.scenarios[0].draw(0, 1, "cpu", self.dtype))
        self._site_digest = site_digest(config)
        self.jobs = [
            [self._job(point, entry) for entry in self.entries] for point in self.scenarios
        ]
        self.all_jobs = [job for jobs in self.jobs for job in jobs]
        self.distinct_jobs = {job.folder: job for job in self.all_jobs if not job.skipped}
        self.discarded = {job.folder for job in self.all_jobs if job.entry in recomputed_methods}
        self.discarded_metrics = {entry.folder for entry in recomputed_metrics}
        if not self.distinct_jobs:
            raise InputError(self.all_jobs[0].skipped)
        if not quiet:
            self._warn_of_unread_options()

    def sharing_with(self, job: Job, point: int) -> list[Job]:
        """Return the other jobs whose stored pilots this one can use."""
        return [
            other
            for other in self.jobs[point]
            if other.assignment == job.assignment
            and other.folder != job.folder
            and not other.skipped
            # What is recomputed must not come from the old results.
            if other.folder in self.discarded or job.folder not in self.discarded
        ]

    def _reference(self) -> str:
        """Return the label to compare with. From a list, take the first that is in the sweep."""
        labels, wanted = [entry.label for entry in self.entries], self.config["reference"]
        if wanted is None or isinstance(wanted, list):
            return next((label for label in map(str, wanted or []) if label in labels), labels[0])
        return one_of("reference", str(wanted), labels)

    def _to_recompute(self) -> tuple[list[Entry], list[MetricEntry]]:
        """Return the methods and the metrics that `recompute=` names."""
        known = [word for entry in self.entries for word in (entry.label, entry.name)]
        known += [word for entry in self.metrics for word in (entry.name, entry.source)]
        listed = as_list(self.config["recompute"] or [])
        names = {one_of("method to recompute", str(name), dict.fromkeys(known)) for name in listed}
        methods = [entry for entry in self.entries if {entry.label, entry.name} & names]
        if any(entry.label == self.reference for entry in methods):
            methods += [entry for entry in self.entries if entry.borrows_serving_sets]
        return methods, [entry for entry in self.metrics if {entry.name, entry.source} & names]

    def _check_options(self) -> None:
        config = self.config
        check_backend(config["backend"], config["device"], self.dtype)
        for key in ("chunk", "threads"):
            whole_number_or_none(key, config[key])
        for key in ("skip_inapplicable", "measure_memory", "figures"):
            flag(key, config[key])
        for label in as_list(config["highlight"]):
            one_of("method to highlight", str(label), [entry.label for entry in self.entries])
        for key in self.axes:
            is_of_random_model = key in REPLACED_BY_INPUT and key in vars(NetworkKeys())
            if is_of_random_model and config["input"] is not None:
                raise InputError(f"input= replaces {key}; give {key} a single value")
        for entry in self.entries:
            for key in entry.link.keys() & self.axes:
                raise InputError(
                    f"{entry.label} sets {key}, which is also an axis; give {key} a single value, "
                    "or take it out of that entry"
                )

    def _check_link(self, point: Scenario, entry: Entry) -> None:
        """Check the entry's scenario, and try the users' code in its link and in the metrics."""
        try:
            scenario = point.with_link(entry.link)
            scenario.check(self.dtype)
        except InputError as error:
            if not entry.link:
                raise
            raise InputError(f"for {entry.label} in methods, {error}") from None
        if any(map(is_user_rule, vars(scenario.link).values())):
            problem, labels = scenario.trial(self.dtype)
            with torch.no_grad():
                problem.sinr(labels)
        check_user_metrics(self.metrics, scenario, self.constants, self.dtype)

    def _warn_of_unread_options(self) -> None:
        for entry, jobs in zip(self.entries, zip(*self.jobs, strict=True), strict=True):
            if not entry.borrows_serving_sets:
                unread = set.intersection(*(job.unread for job in jobs))
                warn_of_unread_options(entry.label, entry.options, unread, jobs[0].scenario.link)
        links = [job.scenario.link for job in self.all_jobs]
        is_moving = any(link.speed_mps is not None for link in links)
        is_moving |= any(point.movement for point in self.scenarios)
        warn_of_unread_hysteresis(self.scenarios[-1].following, links)
        warn_of_unread_sizes([point.network for point in self.scenarios], is_moving=is_moving)
        warn_of_unread_keys(links)
        for key in set.intersection(*(set(entry.link) for entry in self.entries)):
            if self.config[key] not in (DEFAULTS[key], *(e.link[key] for e in self.entries)):
                warnings.warn(
                    f"{key}={self.config[key]} changes nothing, since every entry of methods sets "
                    f"its own {key}.",
                    stacklevel=2,
                )

    def _check_memory(self, scenario: Scenario) -> None:
        aps, users, cpu = scenario.network.aps, scenario.network.users, torch.device("cpu")
        one_drop = scenario.drop_bytes(self.dtype)
        require_memory(one_drop, cpu, f"one drop of aps={aps}, users={users}", "use fewer of them")
        if chunk := self.config["chunk"]:
            scenario.require_memory_for(min(chunk, scenario.drops), self.dtype, f"chunk={chunk}")
        steps = scenario.record["time_steps"] or 1
        results = scenario.drops * (steps * users * _REPORT_BYTES_PER_USER + 32 * len(self.entries))
        what = f"the report on drops={scenario.drops} of users={users}"
        require_memory(results, cpu, what, "use fewer drops" + " or time_steps" * (steps > 1))

    def _job(self, point: Scenario, entry: Entry) -> Job:
        scenario = point.with_link(entry.link)
        skipped, solver = "", entry.solver(scenario.knowledge)
        problem = scenario.problem(self._few_users)
        # A list with a value for each user does not fit the trial, and does not affect it.
        probe = replace(
            solver, link=_without_lists(solver.link), objective=_without_lists(solver.objective)
        )
        if scenario.movement:
            probe = for_first_plan(probe)
        if solver.objective:
            scenario.check(self.dtype, **solver.objective)
        if entry.up_to_users is not None and scenario.network.users > entry.up_to_users:
            skipped = f"not run above {entry.up_to_users} users"
        else:
            try:
                _check_solver(probe, scenario.network.users, problem)
                Follower(solver, scenario.following)
            except NotApplicableError as error:
                if not self.config["skip_inapplicable"]:
                    fix = f"or leave {entry.label} out of methods="
                    raise InputError(f"{error}; {fix}") from None
                skipped = str(error)
        key = {
            "model": MODEL_VERSION,
            **scenario_key(self.config | scenario.record, self._site_digest),
            "dtype": str(self.dtype),
            "method": entry.fingerprint(probe, problem, scenario.network.users),
        }
        if scenario.link.fading is None and problem.link.fading is not Rayleigh:
            key["fading"] = "the input's"  # format 1 read the same file without it
        served_as = None
        if scenario.movement and (entry.borrows_serving_sets or self.config["measure_memory"]):
            raise InputError(
                "time_steps goes with neither measure_memory nor the oracle's serving: reference; "
                "leave those out"
            )
        if entry.borrows_serving_sets:
            served_as = self._job(point, self._reference_entry())
            key["served_as"], skipped = served_as.folder, skipped or served_as.skipped
        reads, unread = probe.reads(problem), probe.unread_keys(problem)
        revisions = problem.link.revisions | (
            {} if "power" in unread else probe.aim(problem).link.revisions
        )
        outdated = {}
        if revisions:
            why = "; ".join(f"{rule} {revision.reason}" for rule, revision in revisions.items())
            outdated[_usual_folder(entry, key)] = why
            key["rules"] = {rule: revision.version for rule, revision in revisions.items()}
        folder = self._results_folder(scenario, entry, key)
        assignment = folder
        if entry.name != ORACLE and not probe.aim(problem).link.wants_pilot_power:
            aim = {key: scenario.record[key] for key in vars(scenario.link) if key not in unread}
            aim |= {key: entry.options[key] for key in solver.link}
            assignment = digest([entry.name, entry.options, entry.depends_on, aim])
        return Job(
            scenario, entry, solver, reads, unread, folder, skipped, assignment, outdated, served_as
        )

    def _results_folder(self, scenario: Scenario, entry: Entry, key: dict[str, Any]) -> str:
        # Two labels for the same method share their results, and so their files.
        same = entry.name, entry.options, entry.link
        aliases = (e for e in self.entries if (e.name, e.options, e.link) == same)
        files = [file for other in aliases for file in other.depends_on]
        settings = [entry.name, *entry.options.values(), *scenario.record.values()]
        return self.dependencies.folder_for(_usual_folder(entry, key), settings, files)

    def _reference_entry(self) -> Entry:
        (entry,) = (entry for entry in self.entries if entry.label == self.reference)
        if entry.name == ORACLE:
            raise InputError(
                "serving: reference needs a reference that assigns pilots; set reference= to one"
            )
        return entry


def _usual_folder(entry: Entry, key: Mapping[str, Any]) -> str:
    return f"results/{safe_name(entry.name)}-{digest(key)}"


def _check_solver(solver: Solver, users: int, few_users: Problem) -> None:
    """Try a method on a few users, to find bad option values and missing positions."""
    solver.check_size(users, few_users)
    has_lists = any(isinstance(value, list) for value in solver.options.values())
    if solver.reads(few_users).needs and not has_lists:
        small = replace(few_users.system, pilots=2, coherence_samples=System.coherence_samples)
        replace(solver, link={})(replace(as_mr_rayleigh(solver.aim(few_users)), system=small))


def _without_lists(keys: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keys.items() if not isinstance(value, list)}


def _first_users(drop: Drops) -> Drops:
    users = torch.arange(min(drop.users, _TRIAL_USERS))
    return replace_unchecked(some_users(drop, torch.tensor([0]), users[None]), noise_w=None)


@dataclass(frozen=True)
class Task:
    """Work on one scenario. A method is given by its index in the plan's entries.

    Attributes:
        methods: the methods that lack these drops.
        untimed: the methods whose stored times come from another device, backend or thread count.
    """

    point: int
    drops: range
    methods: tuple[int, ...]
    untimed: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return len(self.drops) * len(self.methods)


def missing_tasks(plan: Plan, folder: Path) -> list[Task]:
    """Return the work that the folder lacks, in the order of the points."""
    tasks: list[Task] = []
    untimed = {
        cell.folder
        for cell in load_run(folder).cells
        if cell.timing is not None and math.isnan(read_timing(cell.timing))
    }
    for point, jobs in enumerate(plan.jobs):
        # Two labels for the same method share their results.
        distinct = {job.folder: index for index, job in enumerate(jobs) if not job.skipped}
        drops = jobs[0].scenario.drops
        gaps = {index: Blocks(folder / name).gaps(drops) for name, index in distinct.items()}
        ends = {end for ranges in gaps.values() for gap in ranges for end in (gap.start, gap.stop)}
        for first, stop in itertools.pairwise(sorted(ends)):
            lacking = tuple(i for i, ranges in gaps.items() if any(first in gap for gap in ranges))
            if lacking:
                tasks.append(Task(point, range(first, stop), lacking))
        if methods := tuple(index for name, index in distinct.items() if folder / name in untimed):
            tasks.append(Task(point, range(0), (), methods))
    return tasks


def still_missing(tasks: list[Task], plan: Plan, folder: Path) -> list[Task]:
    """Return the parts of these tasks that are not done yet."""
    missing, parts = missing_tasks(plan, folder), []
    for task in tasks:
        for gap in (gap for gap in missing if gap.point == task.point):
            first = max(task.drops.start, gap.drops.start)
            stop = min(task.drops.stop, gap.drops.stop)
            methods = tuple(index for index in task.methods if index in gap.methods)
            untimed = tuple(index for index in task.untimed if index in gap.untimed)
            if (part := Task(task.point, range(first, stop), methods, untimed)).size or untimed:
                parts.append(part)
    return parts


def split_tasks(tasks: list[Task], workers: int) -> list[list[Task]]:
    """Give each worker one range of each task, so that loads are even and chunks are large."""
    shares: list[list[Task]] = [[] for _ in range(workers)]
    turn = itertools.cycle(shares)
    for task in tasks:
        parts = max(1, min(workers, len(task.drops)))
        ends = (part * len(task.drops) // parts for part in range(parts + 1))
        for first, stop in itertools.pairwise(ends):
            next(turn).append(replace(task, drops=task.drops[first:stop]))
    return [share for share in shares if share]
