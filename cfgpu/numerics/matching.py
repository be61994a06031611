"""The linear assignment problem, batched: shortest augmenting paths with potentials."""

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.backends.kernels import launch
from cfgpu.numerics import matching_kernel
from cfgpu.numerics.groups import one_hot

_STEPS_PER_CHECK = 4


@operation
def cheapest_matching(cost: Float[Tensor, "drops rows columns"]) -> Int[Tensor, "drops rows"]:
    """Give each row a column of its own at the least total cost. There are no fewer columns."""
    cost, (count, rows, columns) = cost.double(), cost.shape
    # The extra column holds the row being added, and the extra row owns every free column.
    cost = pad(cost, (0, 1, 0, 1))
    row_price, column_price = torch.zeros_like(cost[:, :, 0]), torch.zeros_like(cost[:, 0])
    owner = torch.full_like(column_price, rows, dtype=torch.int64)
    for row in range(rows):
        owner[:, columns] = row
        column, came_from, steps = _shortest_path(cost, row_price, column_price, owner, row + 1)
        for _ in range(steps):
            previous = came_from.gather(1, column)
            owner.scatter_(1, column, owner.gather(1, previous))
            column = previous
    column = torch.arange(columns, device=cost.device).expand(count, -1)
    return owner.new_zeros(count, rows + 1).scatter_(1, owner[:, :columns], column)[:, :rows]


@cheapest_matching.twin(NUMBA)
def _(cost: Tensor) -> Tensor:
    chosen = torch.empty(cost.shape[:2], dtype=torch.int64)
    launch(matching_kernel.match, len(cost), cost.double(), chosen)
    return chosen


def _shortest_path(
    cost: Tensor, row_price: Tensor, column_price: Tensor, owner: Tensor, longest: int
) -> tuple[Tensor, Tensor, int]:
    """Return the free column reached, each column's predecessor, and the steps taken."""
    nobody, source = cost.shape[1] - 1, cost.shape[2] - 1
    column, came_from = torch.full_like(owner[:, :1], source), torch.full_like(owner, source)
    slack = torch.full_like(column_price, torch.inf)
    seen = torch.zeros_like(owner, dtype=torch.bool)
    for step in range(longest):
        row = owner.gather(1, column)
        going = row != nobody
        if step and step % _STEPS_PER_CHECK == 0 and not going.any():
            return column, came_from, step
        seen |= one_hot(column[:, 0], source + 1) & going
        reduced = cost.take_along_dim(row[..., None], 1)[:, 0] - row_price.gather(1, row)
        reduced = reduced - column_price
        closer = (reduced < slack) & ~seen & going
        slack, came_from = reduced.where(closer, slack), column.where(closer, came_from)
        delta, nearest = slack.where(~seen, torch.inf).min(1, keepdim=True)
        delta = delta.where(going, 0)
        row_price.scatter_add_(1, owner, delta * seen)
        column_price -= delta * seen
        slack, column = slack - delta * ~seen, nearest.where(going, column)
    return column, came_from, longest
