"""The interface of a metric, and the adapter for a user's metric function."""

import copy
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cfgpu.assignment.solution import Solution
from cfgpu.core.checks import InputError
from cfgpu.core.system import System
from cfgpu.core.tensors import as_tensor
from cfgpu.core.user_code import call_user_code, check_signature, name_of
from cfgpu.link.evaluation import Result
from cfgpu.link.link import Link
from cfgpu.metrics.keys import MetricKeys
from cfgpu.network.drops import Drops, cloned

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """An assignment and its results: the input of every metric.

    Attributes:
        labels: None for the oracle.
        serving: the mask in use. It is None if a method chose one that a stored run did not keep.
        reported: the other fields of the method's `Solution`.
    """

    drops: Drops
    system: System
    link: Link
    labels: Int[Tensor, "drops users"] | None
    serving: Bool[Tensor, "drops aps users"] | None
    result: Result
    constants: MetricKeys
    reported: Mapping[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Metric:
    """A metric's definition. Its columns, figures and charts all follow from it.

    Attributes:
        function: gives (D,) or (D, K) values.
        unit: a metric in "bit/s" is a rate, and is shown in the report's `rate_unit`.
        constants: the fields of `MetricKeys` that it reads. They are part of its stored key.
        needs_serving: whether it depends on the serving sets, other than through the rates.
    """

    function: Callable[[Outcome], Float[Tensor, "drops *users"]]
    label: str
    unit: str = ""
    constants: tuple[str, ...] = ()
    needs_serving: bool = False


def as_metric(function: Callable[..., Any], /, **options: Any) -> Metric:
    """Wrap a user's `(drops, solution, result, system)`, which returns (D,) or (D, K) values."""
    wanted = ", ".join(["drops, solution, result, system", *options])
    check_signature(function, 4, f"({wanted})", **options)
    return Metric(UserMetric(function, options), name_of(function))


class UserMetric:
    """Calls the user's function on copies, and checks what it returns."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self.function, self.name, self.options = function, name_of(function), options
        self._ndim: int | None = None
        self._has_warned = False

    def __call__(self, outcome: Outcome) -> Tensor:
        result = Result(**_copies(vars(outcome.result)))
        arguments = cloned(outcome.drops), _solution(outcome), result, copy.copy(outcome.system)
        try:
            return self._checked(call_user_code(self.function, *arguments, **self.options), outcome)
        except (torch.OutOfMemoryError, MemoryError):
            raise
        except Exception as error:
            # The oracle's labels run up to K, which a metric of the τ pilots cannot take.
            if outcome.labels is not None or self._ndim is None:
                raise
            if not self._has_warned:
                _log.warning(
                    "%s is left empty for the oracle, where it failed: %s", self.name, error
                )
            self._has_warned = True
            return torch.full(result.sinr.shape[: self._ndim], torch.nan)

    def _checked(self, returned: Any, outcome: Outcome) -> Tensor:
        values = as_tensor(f"the result of the metric {self.name}", returned)
        count, users = len(outcome.drops), outcome.drops.users
        shapes = [(count,), (count, users)]
        if self._ndim is not None:
            shapes = [shapes[self._ndim - 1]]
        if count == 1 and values.shape == shapes[0][1:]:  # squeezed
            values = values[None]
        if values.shape not in shapes:
            raise InputError(
                f"the metric {self.name} gave shape {tuple(values.shape)} for {count} drops of "
                f"{users} users; it must always give (drops,) or always (drops, users)"
            )
        self._ndim = values.ndim
        return values.clone() if values.dtype == torch.float32 else values.double().clone()


def _solution(outcome: Outcome) -> Solution:
    """A `Solution` with the powers and serving sets in use, whether a method or a rule set them."""
    result, labels = outcome.result, outcome.labels
    if labels is None:  # a pilot for each user
        labels = torch.arange(outcome.drops.users, device=result.sinr.device).expand_as(result.sinr)
    in_use = {
        "labels": labels,
        "pilot_power": torch.ones_like(result.sinr),
        "power": result.power if outcome.link.keys.link == "uplink" else result.ap_power,
        "serving": outcome.serving,
    }
    return Solution(**_copies(in_use | dict(outcome.reported)))


def _copies(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: None if value is None else value.clone() for name, value in fields.items()}
