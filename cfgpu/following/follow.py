"""`follow`: keep a plan of pilots and serving sets for users who move, and evaluate each step."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cfgpu.assignment.method import ORACLE_METHOD, is_oracle
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.solution import Solution
from cfgpu.assignment.solve import evaluate_solution, solve_problem
from cfgpu.assignment.solver import Solver, with_keys
from cfgpu.assignment.starts import NEWCOMER, Labels, Live
from cfgpu.assignment.user_method import UserMethod
from cfgpu.core.checks import InputError, NotApplicableError, valid_seed
from cfgpu.core.system import System
from cfgpu.following.keys import FollowKeys
from cfgpu.following.tracks import Tracks, moments_of
from cfgpu.link.evaluation import Result, mask_for
from cfgpu.link.keys import LinkKeys, warn_of_unread_keys
from cfgpu.link.link import Link
from cfgpu.network.drops import Drops, check_drops, replace_unchecked, some_users
from cfgpu.numerics.groups import ranks

# What a method may choose beside the pilots. Each has the users on its last axis.
_CHOSEN = ("pilot_power", "power", "serving")


@dataclass(frozen=True, eq=False)
class History:
    """What `follow` returns for T steps, D tracks and K users.

    A trace's user who is not there has the label −1, and NaN for its other values.

    Attributes:
        throughput: (T, D, K) in bit/s.
        sinr: (T, D, K) linear SINRs.
        power: (T, D, K) data powers, as in `Result`.
        labels: (T, D, K) pilots. The oracle has −1 throughout.
        pilot_changes: (T, D), the users whose pilot differs from that of the step before.
        handovers: (T, D), the links between an AP and a user that were added or dropped. Neither
            count includes users who have just come or gone.

    Examples:
        >>> import cfgpu
        >>> tracks = cfgpu.sample_tracks(3, aps=20, users=8, time_steps=5)
        >>> cfgpu.follow("scalable", tracks, cfgpu.System(), serving=4).handovers.shape
        torch.Size([5, 3])
    """

    throughput: Float[Tensor, "steps tracks users"]
    sinr: Float[Tensor, "steps tracks users"]
    power: Float[Tensor, "steps tracks users"]
    labels: Int[Tensor, "steps tracks users"]
    pilot_changes: Int[Tensor, "steps tracks"]
    handovers: Int[Tensor, "steps tracks"]


class Followed(NamedTuple):
    """One step. Its problem, solution and result are for the users who are present, in `users`."""

    problem: Problem
    solution: Solution
    result: Result
    users: Int[Tensor, "present"]
    pilot_changes: Int[Tensor, "drops"]
    handovers: Int[Tensor, "drops"]


@dataclass(frozen=True, eq=False)
class Follower:
    """A method, and the rules by which it revises its plan."""

    solver: Solver
    keys: FollowKeys

    def __post_init__(self) -> None:
        for name in {"start", "pinned"} & self.solver.options.keys():
            raise InputError(f"{name} is the last step's plan while following; leave it out")
        is_capped = self.keys.max_changes is not None and self.solver.method is not ORACLE_METHOD
        if is_capped and "start" not in self._options:
            raise NotApplicableError(
                f"{self.solver.name} takes no start, so it plans from scratch and cannot keep to "
                "max_changes; leave that out, or use repulsive, learned or rate_search"
            )

    @property
    def _options(self) -> list[str]:
        function = self.solver.method.function
        return function.options if isinstance(function, UserMethod) else self.solver.method.options

    def steps(
        self, tracks: Tracks, problem_of: Callable[[Drops], Problem]
    ) -> Iterator[Followed | None]:
        """Yield each step, or None for one at which nobody is there."""
        last: Followed | None = None
        for step, (drops, present) in enumerate(moments_of(tracks)):
            users = torch.arange(drops.users, device=drops.gain.device)
            if present is not None and not len(users := users[present]):
                yield (last := None)
                continue
            if present is not None:
                every = torch.arange(len(drops), device=users.device)
                drops = some_users(drops, every, users.expand(len(drops), -1))
            is_due = step % self.keys.replan_every == 0
            yield (last := self._step(problem_of(drops), users, last, is_due))

    def _step(
        self, problem: Problem, users: Tensor, last: Followed | None, is_due: bool
    ) -> Followed:
        none = problem.drops.index.new_zeros(len(problem.drops))
        if last is None:
            solution = solve_problem(for_first_plan(self.solver), problem)
            return Followed(
                problem, solution, evaluate_solution(problem, solution), users, none, none
            )

        held, stayed = _carried_over(last, users)
        if is_due or not stayed.all():
            solution = self._revised(problem, held, stayed, is_due)
        else:
            solution = held
        is_served_by_all = solution.serving is None and problem.link.keys.is_named("serving", "all")
        served = solution
        if not is_served_by_all:
            before = _of_users(last.result.serving, last.users, users)
            served = replace(
                solution, serving=self._serving(problem, solution, before, stayed, is_due)
            )
        result = evaluate_solution(problem, served)
        changes = handovers = none
        if not is_oracle(held.labels):
            changes = ((solution.labels != held.labels) & stayed).sum(1)
        if not is_served_by_all:
            handovers = (((result.serving > 0) != (before > 0)) & stayed).sum((1, 2))
        return Followed(problem, solution, result, users, changes, handovers)

    def _revised(self, problem: Problem, held: Solution, stayed: Tensor, is_due: bool) -> Solution:
        """A new plan. Between plans, only newcomers get a pilot."""
        if is_oracle(held.labels):
            return solve_problem(self.solver, problem)
        start, limit = held.labels, self.solver.options.get("max_changes", self.keys.max_changes)
        pinned = (stayed & (not is_due)).expand_as(start)
        offered: dict[str, Any] = {"start": start.clone()}
        if is_due and limit is not None and "max_changes" in self._options:
            offered["max_changes"] = limit
        elif is_due and limit is not None:
            pinned = stayed & ~self._worst_estimated(problem, start, limit)
        offered["pinned"] = pinned.clone()
        taken = {name: value for name, value in offered.items() if name in self._options}
        solver = replace(self.solver, options=self.solver.options | taken)
        solution = solve_problem(solver, problem)
        labels = solution.labels
        if pinned.any() and "pinned" not in taken:
            labels = (
                Live(start, pinned, problem.system.pilots).aligned(labels).where(~pinned, start)
            )
        if limit is not None and (((labels != start) & stayed).sum(1) > limit).any():
            raise InputError(
                f"{self.solver.name} changed more pilots than max_changes={limit}; it must keep to "
                "its start, pinned and max_changes"
            )
        return replace(solution, labels=labels)

    def _worst_estimated(self, problem: Problem, start: Labels, count: int) -> Tensor:
        """The users with the worst estimates. Under a method that takes no cap, only they move."""
        labels = start.where(start != NEWCOMER, problem.pilots_in_turn())
        nmse = problem.with_link(serving="all", power="full").channel(labels).nmse()
        return ranks(nmse.where(start != NEWCOMER, -1)) < count

    def _serving(
        self, problem: Problem, solution: Solution, before: Tensor, stayed: Tensor, is_due: bool
    ) -> Tensor:
        """The last serving sets, or new ones from a rule that sees the links in use as stronger."""
        if not is_due and stayed.all():
            return before
        mask, drops = solution.serving, problem.drops
        if mask is None:
            if margin_db := self.keys.hysteresis_db:
                favoured = drops.gain * 10 ** (margin_db / 10 * (before > 0))
                drops = replace_unchecked(drops, gain=favoured.to(drops.gain.dtype))
            labels = None if is_oracle(solution.labels) else solution.labels
            mask = mask_for(problem.link, drops, problem.system, labels, problem.objective)
        elif self.keys.hysteresis_db:
            raise InputError(
                f"{self.solver.name} chooses its own serving sets, so hysteresis_db cannot apply; "
                "leave it out"
            )
        return mask if is_due else before.where(stayed, mask)


def for_first_plan(solver: Solver) -> Solver:
    """The first plan changes nothing, so it has no cap."""
    return replace(solver, options={k: v for k, v in solver.options.items() if k != "max_changes"})


def _carried_over(last: Followed, users: Tensor) -> tuple[Solution, Bool[Tensor, "present"]]:
    """The last plan for the users who are here now, and which of them it holds."""
    chosen = {
        name: _of_users(values, last.users, users)
        for name in _CHOSEN
        if (values := getattr(last.solution, name)) is not None
    }
    labels = last.solution.labels
    if not is_oracle(labels):
        labels = _of_users(labels, last.users, users, NEWCOMER)
    return Solution(labels, **chosen), torch.isin(users, last.users)


def _of_users(values: Tensor, had: Tensor, users: Tensor, otherwise: Any = 0) -> Tensor:
    """From values for the users `had` to values for `users`. Both are in ascending order."""
    if had.equal(users):
        return values
    place = torch.searchsorted(had, users).clamp_max(len(had) - 1)
    return values[..., place].masked_fill(had[place] != users, otherwise)


def warn_of_unread_hysteresis(keys: FollowKeys, links: list[LinkKeys]) -> None:
    if keys.hysteresis_db and all(link.is_named("serving", "all") for link in links):
        warnings.warn(
            "hysteresis_db changes nothing while every AP serves every user; set serving=",
            stacklevel=3,
        )


@torch.no_grad()
def follow(
    method: Any,
    tracks: Tracks,
    system: System,
    *,
    replan_every: int = 1,
    max_changes: int | None = None,
    hysteresis_db: float = 0.0,
    seed: int = 0,
    **options: Any,
) -> History:
    """Assign pilots at the first step, revise the plan as the users move, and evaluate every step.

    Pilots, serving sets and anything else that the method chooses are kept between plans. The
    link's power rule acts at every step, and a newcomer gets a pilot and APs at once.

    Args:
        method: a method as in `solve`, or "oracle". One that takes `start` gets the last plan, and
            any other plans from scratch.
        tracks: from `sample_tracks`.
        system: the radio's parameters.
        replan_every: the number of steps from one plan to the next.
        max_changes: how many users' pilots a plan may change. It needs a method that takes `start`.
            If the method takes no `max_changes` itself, the users with the highest NMSE may move.
        hysteresis_db: the serving rule sees each link that is in use as this much stronger.
        seed: for the method's random choices, and for a link that samples the fading.
        **options: the method's options and the link's keywords, as in `solve`. The users' speeds
            age their channels, unless `ageing=False`.

    Returns:
        A `History`, with (T, D, K) throughputs and labels, and (T, D) counts of changes.

    Examples:
        >>> import cfgpu
        >>> tracks = cfgpu.sample_tracks(3, aps=20, users=8, time_steps=5, speed_mps=30)
        >>> history = cfgpu.follow("rate_search", tracks, cfgpu.System(pilots=4), max_changes=2)
        >>> history.throughput.shape, int(history.pilot_changes.max()) <= 2
        (torch.Size([5, 3, 8]), True)
    """
    if not isinstance(tracks, Tracks):
        raise InputError(f"tracks is a {type(tracks).__name__}; make them with cfgpu.sample_tracks")
    keys = FollowKeys(
        replan_every=replan_every, max_changes=max_changes, hysteresis_db=hysteresis_db
    )
    solver = Solver.of(ORACLE_METHOD if is_oracle(method) else method, options)
    link, seed = with_keys(LinkKeys(), solver.link), valid_seed(seed)
    warn_of_unread_keys([link])
    warn_of_unread_hysteresis(keys, [link])

    def problem_of(drops: Drops) -> Problem:
        check_drops(drops, system)
        problem = Problem(drops, system, Link.build(link, drops, system, seed))
        return problem.with_objective(**solver.objective)

    follower = Follower(replace(solver, link={}), keys)
    return history_of(tracks, follower.steps(tracks, problem_of))


def history_of(tracks: Tracks, steps: Iterator[Followed | None]) -> History:
    like = tracks._placed.user_positions
    assert like is not None
    shape = len(tracks), *like.shape[:2]
    rates = (like.new_full(shape, torch.nan) for _ in range(3))
    counts = (like.new_zeros(shape[:2], dtype=torch.int64) for _ in range(2))
    history = History(*rates, like.new_full(shape, NEWCOMER, dtype=torch.int64), *counts)  # type: ignore[call-arg]
    for time, step in enumerate(steps):
        if step is None:
            continue
        for name in ("throughput", "sinr", "power"):
            getattr(history, name)[time, :, step.users] = getattr(step.result, name)
        if not is_oracle(step.solution.labels):
            history.labels[time, :, step.users] = step.solution.labels
        history.pilot_changes[time], history.handovers[time] = step.pilot_changes, step.handovers
    return history
