"""Any objective as a sum over users, near given rates.

A user's curve is the objective as its own rate varies and the others' stay. The rates are first
shaken a little, so that an objective with corners, such as the least rate, also values the users
who are nearly the weakest.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.assignment.problem import Problem
from cfgpu.backends.memory import in_chunks
from cfgpu.link.groups.utility import KNOTS, Tabulated
from cfgpu.numerics.groups import one_hot
from cfgpu.numerics.rng import Stream

_BELOW, _ABOVE = KNOTS.index(0.9), KNOTS.index(1.1)
_SHAKES, _SHAKE = 8, 0.1
# No curve starts from below this share of the mean rate.
_LEAST_UNIT = 0.01


def tabulated(
    problem: Problem, sinr: Float[Tensor, "drops users"]
) -> tuple[Tabulated, Float[Tensor, "drops users"]]:
    """The users' curves around these SINRs, and their slopes there against ln(1 + SINR)."""
    nats, (count, users) = sinr.double().log1p(), sinr.shape
    unit = torch.maximum(nats, _LEAST_UNIT * nats.mean(1, keepdim=True)).clamp_min(1e-30)
    normal = Stream(problem.seed, problem.drops.index, "shakes").normal(
        _SHAKES // 2, users, dtype=torch.float64
    )
    shake = (_SHAKE * torch.cat([normal, -normal], 1)).exp()
    shake = shake * problem.link.bits_per_nat(problem.system)
    knots = torch.tensor(KNOTS, dtype=torch.float64).to(sinr.device)
    item = torch.arange(count * users, device=sinr.device)

    def chunk(part: slice) -> Tensor:
        drop, user = item[part] // users, item[part] % users
        varied = knots[:, None] * unit[drop, user, None, None]
        level = torch.where(one_hot(user, users)[:, None], varied, nats[drop, None])
        throughput = (level[:, :, None] * shake[drop, None]).flatten(0, 2)
        objective = problem.objective[drop.repeat_interleave(len(knots) * _SHAKES)]
        return objective(throughput).view(len(drop), len(knots), _SHAKES).mean(2)

    values = in_chunks(chunk, len(item), 64 * len(knots) * _SHAKES * users, sinr.device)
    values = values.view(count, users, -1)
    # Where the objective is −∞, as a logarithm is at 0, the curve stays at its lowest number.
    lowest = values.nan_to_num(neginf=torch.inf).amin(2, keepdim=True)
    values = (torch.maximum(values, lowest) - values[..., _ABOVE, None]).nan_to_num(0, 0, 0)
    slope = -values[..., _BELOW] / ((KNOTS[_ABOVE] - KNOTS[_BELOW]) * unit)
    return Tabulated(unit, values), slope
