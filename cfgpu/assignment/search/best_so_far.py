"""Keep each drop's best assignment."""

from collections.abc import Callable, Iterable

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.assignment.live import Live
from cfgpu.assignment.starts import Labels
from cfgpu.link.power.max_min import TOLERANCE

Value = Float[Tensor, "drops"]


class BestSoFar:
    """Holds the labels that it is given until any are offered.

    Args:
        dtype: in which the values were worked out.
        live: makes it count the cost of changes, and keep to their cap.
    """

    def __init__(
        self,
        value_of: Callable[[Labels], Value],
        labels: Labels,
        dtype: torch.dtype,
        live: Live | None = None,
    ) -> None:
        self.value_of, self.labels, self.live = value_of, labels, live
        self._value = self._net = torch.full_like(labels[:, 0], -torch.inf, dtype=torch.float64)
        # Better means by more than rounding, so that the same groups under other labels never are.
        self._rounding = 2 * TOLERANCE[dtype]

    def offer(self, labels: Labels, value: Value | None = None) -> None:
        """Give their value too, if it is at hand."""
        labels = labels if self.live is None else self.live.aligned(labels)
        value = self.value_of(labels) if value is None else value
        net = value if self.live is None else self.live.net(value, labels)
        better = net > self._net + self._rounding * self._net.abs().nan_to_num(posinf=0)
        better &= value >= self._value  # so that a longer search never ends lower
        self.labels = torch.where(better[:, None], labels, self.labels)
        self._value, self._net = value.where(better, self._value), net.where(better, self._net)

    def among(self, candidates: Iterable[Labels]) -> Labels:
        """The best after these have been offered. Ties go to the first."""
        for labels in candidates:
            self.offer(labels)
        return self.labels
