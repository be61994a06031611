"""`cfgpu assign`: assign pilots from a user's file of gains, and write each user's results."""

from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from cfgpu.assignment.baselines.random import random
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.solution import Solution
from cfgpu.assignment.solve import evaluate_solution, solve_problem
from cfgpu.assignment.solver import Solver, warn_of_unread_options
from cfgpu.assignment.starts import NEWCOMER
from cfgpu.backends.memory import require_memory
from cfgpu.core.checks import InputError, one_of, whole_number
from cfgpu.core.files import write_atomically
from cfgpu.core.tensors import valid_device, valid_dtype
from cfgpu.experiment.entries import parse_entries
from cfgpu.experiment.scenario import read_site, scenario_at, site_digest, source_of
from cfgpu.io.export import EXPORT_SUFFIXES, is_export, write_drops
from cfgpu.io.options import valid_encoding
from cfgpu.io.paths import input_files
from cfgpu.io.plans import Plan, read_plan
from cfgpu.link.ap_selection.rules import unserved_users
from cfgpu.link.evaluation import ORACLE, Result
from cfgpu.link.keys import warn_of_unread_keys
from cfgpu.network.drops import replace_unchecked
from cfgpu.report.markup import Record, as_csv, as_table
from cfgpu.report.summary import MEGA
from cfgpu.store.naming import Request, assignment_tag, safe_name

_ROWS_PRINTED = 40
_FIRST_COLUMNS = b"setup,user,pilot,"
_NAMES_PRINTED = 20


@torch.no_grad()
def run(request: Request) -> None:
    """Do what `conf/assign.yaml` describes."""
    config = request.config
    if config["input"] is None:
        raise InputError("say which file holds the gains: input=FILE")
    (entry,) = parse_entries([config["method"]])
    if entry.name == ORACLE:
        raise InputError("the oracle assigns no pilots; choose a method, such as rate_search")
    device, dtype = valid_device(config["device"]), valid_dtype(config["dtype"])
    draws = whole_number("random_draws", config["random_draws"])
    site = read_site(config)
    assert site is not None
    # Here max_changes counts from `start`, and not along a track.
    scenario = scenario_at({**config, **entry.link, "users": site.users, "max_changes": None}, site)
    earlier = None
    if config["start"] is not None:
        start = Path(str(config["start"])).expanduser()
        earlier = read_plan(start, site, scenario.system.pilots, valid_encoding(config["encoding"]))
    out, export = _destinations(request)
    scenario.check(dtype)
    warn_of_unread_keys([scenario.link])
    needed = scenario.drop_bytes(dtype)
    require_memory(needed, device, f"a network of {site.users} users", "a sweep can draw fewer")

    drops = site.to(device, dtype)
    problem = scenario.problem(drops)
    # The input's gains have their errors already, so none are added.
    extra = {
        "assumed_error_db": scenario.knowledge.gain_error_db or None,
        "start": None if earlier is None else earlier.labels,
        "max_changes": config["max_changes"],
    }
    options = entry.options | {name: value for name, value in extra.items() if value is not None}
    solver = Solver.of(entry.name, options)
    warn_of_unread_options(entry.label, entry.options, solver.unread_keys(problem), scenario.link)
    solution = solve_problem(solver, problem)
    result = evaluate_solution(problem, solution)
    baseline = _random_throughput(problem, draws)
    records = _records(problem, solution, result, baseline)
    if earlier is not None:
        records = _with_changes(records, earlier)
    # The byte-order mark is how a spreadsheet knows that names are in UTF-8.
    text = as_csv([_with_dbm_last(record) for record in records])
    write_atomically(out, text.encode("ascii" if text.isascii() else "utf-8-sig"))
    if export is not None:
        power = result.power if result.ap_power is None else result.ap_power
        decisions = {"power": power, "pilot_power": solution.pilot_power, "serving": result.serving}
        write_drops(export, drops, pilots=solution.labels, **decisions)

    omitted = (
        f"\n... and {len(records) - _ROWS_PRINTED} more" if len(records) > _ROWS_PRINTED else ""
    )
    mean, random_mean = (float(rate.mean()) / MEGA for rate in (result.throughput, baseline))
    gain = f" ({mean / random_mean - 1:+.1%})" if random_mean else ""
    print(f"\n{as_table(records[:_ROWS_PRINTED], 'simple')}{omitted}\n")
    print(f"Mean {mean:.2f} Mbit/s with {entry.label}, {random_mean:.2f} with random pilots{gain}.")
    if count := int(unserved_users(result.serving, drops.gain).sum()):
        print(f"No AP serves {count} of the {len(records)} users ({count / len(records):.1%}).")
    if note := solver.reads(problem).note:
        print(note)
    if earlier is not None:
        print(_describe_changes(records, earlier, _mean_without_moves(problem, earlier, solution)))
    if scenario.is_approximate:
        print(
            "These rates are a deterministic approximation; averaging=sampled gives the true ones."
        )
    print(f"Saved in {out}" + (f" and {export}" if export else ""))


def _destinations(request: Request) -> tuple[Path, Path | None]:
    """Return the paths of the CSV and the export. Raise if one would overwrite a user's file."""
    config, multirun = request.config, request.multirun
    source, *more = input_files(source_of(config["input"]))
    tag = assignment_tag(request, site_digest(config))
    stem = source.resolve().parent.name if more else source.stem
    out = Path("outputs" if config["out"] is None else str(config["out"])).expanduser()
    name = f"{safe_name(stem)}-pilots-{tag}.csv"
    if out.is_dir() or not out.suffix:
        out = out / (name if multirun or config["out"] is None else "assignment.csv")
    elif multirun:
        out = out.with_stem(f"{out.stem}-{tag}")
    if out.exists():
        with out.open("rb") as file:
            if _FIRST_COLUMNS not in file.read(len(_FIRST_COLUMNS) + 3):
                raise InputError(f"out={out} exists and is not an assignment; choose another out=")
    if config["export"] is None:
        return out, None
    export = Path(str(config["export"])).expanduser()
    one_of("export file type", export.suffix.lower(), EXPORT_SUFFIXES)
    export = export.with_stem(f"{export.stem}-{tag}") if multirun else export
    if export.exists() and export.samefile(source):
        raise InputError(f"export={export} is the input; choose another name")
    if export.exists() and not is_export(export):
        raise InputError(f"export={export} exists and cfgpu did not write it; choose another name")
    return out, export


def _random_throughput(problem: Problem, draws: int) -> Tensor:
    """Return each user's mean throughput over `draws` random assignments, at full pilot power."""
    drops = problem.drops
    total = torch.zeros_like(drops.gain[:, 0])
    for draw in range(draws):
        renumbered = replace_unchecked(drops, index=drops.index * draws + draw)
        pilots = random(replace(problem, drops=renumbered))
        total += evaluate_solution(problem, Solution(pilots)).throughput
    return total / draws


def _records(
    problem: Problem, solution: Solution, result: Result, baseline: Tensor
) -> list[Record]:
    """Return one row for each user of each setup."""
    drops, system = problem.drops, problem.system
    data_w = problem.link.direction.greatest_w(system)
    columns = {
        "pilot": solution.labels,
        "power": result.power,
        "power_dbm": _dbm(result.power, data_w),
        "pilot_power": solution.pilot_power,
        "pilot_power_dbm": _dbm(solution.pilot_power, system.pilot_power_w),
        "sinr": result.sinr,
        "throughput_mbps": result.throughput / MEGA,
        "random_mbps": baseline / MEGA,
        "gain_mbps": (result.throughput - baseline) / MEGA,
    }
    values = {name: column.tolist() for name, column in columns.items() if column is not None}
    users, aps = drops.user_names or range(drops.users), drops.ap_names or range(drops.aps)
    strongest, ap = (column.tolist() for column in drops.gain.max(1))
    return [
        {"setup": setup, "user": users[k]}
        | {name: column[d][k] for name, column in values.items()}
        | {"strongest_ap": aps[ap[d][k]] if strongest[d][k] > 0 else ""}
        for d, setup in enumerate(drops.index.tolist())
        for k in range(drops.users)
    ]


def _dbm(share: Tensor | None, watts: float) -> Tensor | None:
    """Return a share of `watts` in dBm. A silent user gets NaN, which is an empty cell."""
    return None if share is None else 10 * (1e3 * watts * share.where(share > 0, torch.nan)).log10()


def _with_dbm_last(record: Record) -> Record:
    """Move the dBm columns to the end, since a script may find the others by position."""
    return dict(sorted(record.items(), key=lambda column: column[0].endswith("power_dbm")))


def _with_changes(records: list[Record], earlier: Plan) -> list[Record]:
    """Add `previous_pilot` and `change` to the users' records, which are in the drops' order."""
    changed: list[Record] = []
    for record, before in zip(records, earlier.labels.flatten().tolist(), strict=True):
        if before == NEWCOMER:
            changed.append({**record, "previous_pilot": "", "change": "joined"})
        else:
            change = "" if before == record["pilot"] else "moved"
            changed.append({**record, "previous_pilot": before, "change": change})
    return changed


def _describe_changes(records: list[Record], earlier: Plan, unchanged_mbps: float) -> str:
    """Say which users moved, joined and left since the earlier plan."""

    def name(record: Record) -> str:
        where = f" in setup {record['setup']}" if len(earlier.labels) > 1 else ""
        return f"{record['user']}{where}"

    moved = [
        f"{name(record)} ({record['previous_pilot']} to {record['pilot']})"
        for record in records
        if record["change"] == "moved"
    ]
    joined = [
        f"{name(record)} (on {record['pilot']})"
        for record in records
        if record["change"] == "joined"
    ]
    lines = ["Nobody moved."]
    if moved:
        lines = [f"Moved {_listed(moved)}. Without that, the mean is {unchanged_mbps:.2f} Mbit/s."]
    if joined:
        lines.append(f"Joined {_listed(joined)}.")
    if earlier.gone:
        lines.append(f"Left {_listed(earlier.gone)}.")
    return "\n".join(lines)


def _mean_without_moves(problem: Problem, earlier: Plan, solution: Solution) -> float:
    """Return the mean rate in Mbit/s if only the newcomers took the solution's pilots."""
    labels = earlier.labels.to(solution.labels.device)
    kept = Solution(labels.where(labels != NEWCOMER, solution.labels))
    return float(evaluate_solution(problem, kept).throughput.mean()) / MEGA


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_PRINTED} more" if len(names) > _NAMES_PRINTED else ""
    return f"({len(names)}): {', '.join(names[:_NAMES_PRINTED])}{more}"
