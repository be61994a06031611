"""Keep each drop's best assignment by the sum rate."""

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.assignment.starts import Labels
from cfgpu.link.max_min import TOLERANCE


class BestSoFar:
    """Holds the labels that it is given until any are offered with their SINRs."""

    def __init__(self, labels: Labels) -> None:
        self.labels = labels
        self.value = torch.full_like(labels[:, 0], -1, dtype=torch.float64)

    def offer(self, labels: Labels, sinr: Float[Tensor, "drops users"]) -> None:
        value = sinr.double().log1p().sum(1)
        # By more than rounding, so that the same groups under other labels never count as better.
        better = value > self.value * (1 + 2 * TOLERANCE[sinr.dtype])
        self.labels = torch.where(better[:, None], labels, self.labels)
        self.value = torch.where(better, value, self.value)
