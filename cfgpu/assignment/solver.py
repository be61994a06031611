"""A method with its options: check them, prepare the problem that it sees, and run it."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfgpu.assignment.method import Method, Reads
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.registry import METHODS
from cfgpu.assignment.search.repulsions import read_by_surrogate
from cfgpu.assignment.solution import Solution
from cfgpu.assignment.starts import valid_start
from cfgpu.assignment.surrogate.simplified import provable
from cfgpu.assignment.user_method import UserMethod
from cfgpu.backends.dispatch import NUMBA, can_run
from cfgpu.backends.memory import in_chunks, of_drops
from cfgpu.core import tensors
from cfgpu.core.checks import InputError, number, one_of, valid_seed, whole_number
from cfgpu.core.registry import names_keyword
from cfgpu.core.user_code import name_of
from cfgpu.link.keys import LinkKeys
from cfgpu.link.link import Link, is_offered
from cfgpu.link.objectives import OBJECTIVE_KEYS
from cfgpu.link.supported import ANY_FADING
from cfgpu.network.drops import Drops
from cfgpu.network.keys import Knowledge
from cfgpu.network.uncertainty import with_errors

_LINK_KEYS, _KNOWLEDGE_KEYS = LinkKeys.__dataclass_fields__, Knowledge.__dataclass_fields__
_ASSUMED = "assumed_error_db"


@dataclass(frozen=True, eq=False)
class Solver:
    """A method that is ready to run. Each call takes the problem that will be evaluated.

    Attributes:
        options: the keywords of the method's function.
        link: the link's keys that the method optimises for, where they differ from the problem's.
        objective: the objective's keys, where they differ from the problem's.
        knowledge: the errors that are added to the drops that the method sees.
        assumed_error_db: the gain error that it allows for, if not that of `knowledge`.
        seed: its seed, if not the problem's.
    """

    name: str
    method: Method
    options: dict[str, Any]
    link: dict[str, Any]
    objective: dict[str, Any]
    knowledge: Knowledge
    assumed_error_db: float | None
    seed: int | None

    @classmethod
    def of(
        cls, method: Any, keywords: Mapping[str, Any], knowledge: Knowledge | None = None
    ) -> "Solver":
        """Sort the keywords of `solve` into the fields. An unknown keyword is an error."""
        name = method if isinstance(method, str) else name_of(method)
        resolved = method if isinstance(method, Method) else METHODS.resolve(method)
        options = {key: value for key, value in keywords.items() if value is not None}
        seed = valid_seed(options.pop("seed")) if "seed" in options else None
        errors = {key: options.pop(key) for key in _KNOWLEDGE_KEYS if key in options}
        link = _take_keys(_LINK_KEYS, resolved, options)
        objective = _take_keys(OBJECTIVE_KEYS, resolved, options)
        assumed = _take_keys([_ASSUMED], resolved, options).get(_ASSUMED)
        assumed = None if assumed is None else number(_ASSUMED, assumed, least=0, most=100)
        _check_options(name, resolved, options)
        knowledge = replace(knowledge or Knowledge(), **errors)
        return cls(name, resolved, options, link, objective, knowledge, assumed, seed)

    @property
    def is_built_in(self) -> bool:
        return not isinstance(self.method.function, UserMethod)

    @property
    def allowed_error_db(self) -> float:
        assumed = self.assumed_error_db
        return self.knowledge.gain_error_db if assumed is None else assumed

    def aim(self, evaluated: Problem) -> Problem:
        """The problem that the method optimises: the evaluated one, with the solver's keys."""
        if self.objective:
            evaluated = evaluated.with_objective(**self.objective)
        if not self.link and self.seed is None:
            return evaluated
        keys = with_keys(evaluated.link.keys, self.link)
        seed = evaluated.seed if self.seed is None else self.seed
        return replace(evaluated, link=Link.build(keys, evaluated.drops, evaluated.system, seed))

    def reads(self, evaluated: Problem) -> Reads:
        aim = replace(self.aim(evaluated), gain_error_db=self.allowed_error_db)
        return self.method.reads_with(self.options, aim)

    def unread_keys(self, evaluated: Problem) -> set[str]:
        """The keys of the link and the objective that have no effect as the method's options."""
        if self.reads(evaluated).link != "nothing":
            return set()
        function = self.method.function
        if isinstance(function, UserMethod) and function.wants_value:
            return {_ASSUMED} - self.options.keys()
        unread = {*_LINK_KEYS, *OBJECTIVE_KEYS, _ASSUMED} - self.options.keys()
        if isinstance(function, UserMethod) and function.wants_link_keys:
            unread -= _LINK_KEYS.keys()
        repulsion = self.options.get("repulsion")
        user_code = function.function if isinstance(function, UserMethod) else repulsion
        if names_keyword(user_code, "power"):
            unread -= {"power"}
        if evaluated.link.wants_pilot_power:  # as an option, it turns the optimisation off
            unread -= {"pilot_power"}
        if self.aim(evaluated).link.wants_pilot_power:
            unread -= {"pilot_power", *OBJECTIVE_KEYS}
        return unread

    def check_size(self, users: int, evaluated: Problem) -> None:
        """Raise an error if the method cannot handle this many users, or this link."""
        if self.method.check is not None:
            self.method.check(users, self.aim(evaluated))

    def __call__(self, evaluated: Problem) -> Solution:
        self.check_size(evaluated.drops.users, evaluated)
        solution = self._run(self.aim(evaluated))
        if solution.proved is None or self.proof_holds(evaluated):
            return solution
        # It is the optimum of a different problem, so its bound says nothing about this one.
        is_of_rates = self.reads(evaluated).link == "value"
        with torch.no_grad():
            aimed = evaluated.with_objective(**self.objective)
            objective = aimed.value(solution.labels) if is_of_rates else solution.objective
        unproved = torch.zeros_like(solution.proved)
        return replace(solution, objective=objective, bound=None, proved=unproved)

    def proof_holds(self, evaluated: Problem) -> bool:
        """Whether the method sees the evaluated problem, in every respect that it reads."""
        needs, uses, *_ = self.reads(evaluated)
        has_wrong_gains = self.knowledge.gain_error_db and needs not in ("positions", "nothing")
        reads_positions = needs not in ("gains", "nothing") or (
            uses != "nothing" and read_by_surrogate(self.aim(evaluated)) == "both"
        )
        has_wrong_positions = self.knowledge.position_error_m and reads_positions
        if has_wrong_gains or has_wrong_positions:
            return False
        if self.is_built_in and uses != "value":  # its objective is a repulsion, not a rate
            return True
        keys = evaluated.link.keys
        has_other_link = any(not _is_same(getattr(keys, k), v) for k, v in self.link.items())
        if has_other_link or not self.is_built_in:
            return not has_other_link
        # The proofs rely on the group models, which support the same settings as the kernels.
        return provable(evaluated) is evaluated and evaluated[:1].channel().settings <= ANY_FADING

    def _run(self, problem: Problem) -> Solution:
        if not self.is_built_in:
            return self.method.function(self._as_seen(problem), **self.options)
        options = _per_drop(self.options, problem)

        def chunk(part: slice) -> Solution:
            chunk_options = {name: of_drops(value, part) for name, value in options.items()}
            result = self.method.function(self._as_seen(problem[part]), **chunk_options)
            return result if isinstance(result, Solution) else Solution(result)

        drops = problem.drops
        with torch.no_grad():
            # A user's callable may hold tensors for all the drops, so it must see them together.
            if any(callable(value) for value in options.values()):
                return chunk(slice(None))
            restarts = whole_number("restarts", options.get("restarts", 1))
            return in_chunks(chunk, len(drops), _working_bytes(drops, restarts), drops.gain.device)

    def _as_seen(self, problem: Problem) -> Problem:
        """The problem with the errors of `knowledge` added to its drops."""
        seen = with_errors(problem.drops, self.knowledge, problem.seed)
        allowed_for = self.allowed_error_db if self.is_built_in else 0.0
        return replace(problem, drops=seen, gain_error_db=allowed_for)


def with_keys(keys: LinkKeys, changes: Mapping[str, Any]) -> LinkKeys:
    """Return the link's keys with a method's options applied.

    If the options name only a power control rule, and this link does not offer it, they mean MR
    under that rule.
    """
    changed = replace(keys, **changes)
    if "power" in changes and not changes.keys() & {"link", "receiver"} and not is_offered(changed):
        for direction in ("uplink", "downlink"):
            if is_offered(with_mr := replace(changed, link=direction, receiver="mr")):
                return with_mr
    return changed


def warn_of_unread_options(
    label: str, options: Mapping[str, Any], unread: set[str], evaluated: LinkKeys
) -> None:
    """Warn of each option that is in `unread`, the result of `Solver.unread_keys`."""
    for key, value in options.items():
        if key in unread and value is not None:
            warnings.warn(
                f"the option {key} of {label} changes nothing, because that method never reads it. "
                + _advice(key, value, evaluated),
                stacklevel=3,
            )


def _advice(key: str, value: Any, evaluated: LinkKeys) -> str:
    """Say what to do instead of setting an option that is never read."""
    if key not in _LINK_KEYS:
        return "Remove it, or use a method that looks at rates, such as rate_search."
    present = getattr(evaluated, key)
    if not isinstance(value, str | int | float) or _is_same(present, value):
        return f"Remove it: rates are evaluated with the {key} that is set outside options."
    both = f"{'null' if present is None else present},{value}"
    return (
        f"To evaluate with it, move {key} out of options, as in {{name: ..., {key}: {value}}}, "
        f"or compare the two in a sweep with '{key}=[{both}]'."
    )


def _is_same(one: Any, other: Any) -> bool:
    """Whether two keys hold the same name or number. Tensors never count as the same."""
    return all(isinstance(value, str | int | float) for value in (one, other)) and one == other


def _take_keys(keys: Iterable[str], method: Method, options: dict[str, Any]) -> dict[str, Any]:
    """Remove these keys from the options, and return them.

    A user's method may have an option of the same name, perhaps with another meaning. That one
    stays in the options, and is also returned only if the method asks for `value` or `link_keys`.
    """
    function, taken = method.function, {}
    for key in options.keys() & keys:
        if key == "power" or not (isinstance(function, UserMethod) and function.takes(key)):
            taken[key] = options.pop(key)
        elif function.wants_value or function.wants_link_keys:
            taken[key] = options[key]
    return taken


def _check_options(name: str, method: Method, options: dict[str, Any]) -> None:
    user = method.function if isinstance(method.function, UserMethod) else None
    named = method.options if user is None else user.options
    for option in options:
        if option in named or (user is not None and user.takes(option)):
            continue
        if option in ("start", "pinned", "max_changes", "move_cost"):
            methods = [other for other, known in METHODS.items() if option in known.options]
            raise InputError(f"{name} takes no {option}; these do: {', '.join(methods)}")
        choices = [*named, *_LINK_KEYS, *OBJECTIVE_KEYS, *_KNOWLEDGE_KEYS, _ASSUMED]
        one_of(f"{name} option", option, choices)
    if user is not None:
        user.check(options)


def _working_bytes(drops: Drops, restarts: int) -> float:
    copies_of_gains = 0.5 if can_run(NUMBA, drops.gain) else 4
    floats = drops.users * (2 * drops.users + copies_of_gains * drops.aps)
    return floats * drops.gain.dtype.itemsize + 48 * (restarts - 1) * drops.users


def _per_drop(options: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """Give every per-drop option a first axis of drops, so that chunks can slice it."""
    gain, users, valid = problem.drops.gain, problem.drops.users, dict(options)
    shape, pilots = (len(gain), users), problem.system.pilots
    start, pinned = valid_start(valid.get("start"), valid.get("pinned"), shape, pilots, gain)
    if start is not None:
        valid |= {"start": start, "pinned": pinned}
    for name, last_axis in (("repulsion", "users"), ("features", "features")):
        if isinstance(valid.get(name), Tensor | np.ndarray | list):
            tensor = tensors.as_tensor(name, valid[name])
            size = users if name == "repulsion" or tensor.ndim == 0 else tensor.shape[-1]
            axes = f"drops, users, {last_axis}"
            valid[name] = tensors.batched(name, tensor, (*shape, size), axes, gain)
    return valid
