"""Max-min power: the powers, at most 1, that give every user the same and highest SINR.

They solve Fη + u = λη with max η = 1, where λ = 1/SINR. For any such η, the least and greatest
(Fη + u)/η bracket λ, which is both the stopping rule and the proof. A few steps of η ← Fη + u come
first, which bring the bracket's top σ near λ. Then each round factors σI − F, and takes several
steps of Noda's inverse iteration with it. One round is usually enough.
"""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, TRITON, needs_gradient, operation
from cfgpu.backends.gpu import TritonKernel, padded, tiles
from cfgpu.link.fading.channel import DENSE_USERS
from cfgpu.link.power.kernels import max_min_numba
from cfgpu.link.power.kernels.max_min_numba import INVERSE_STEPS, MOST_ROUNDS, POWER_STEPS
from cfgpu.link.scheme import Bounded, Coupling, OperatingPoint
from cfgpu.numerics import linalg
from cfgpu.numerics.groups import one_hot
from cfgpu.numerics.safe_math import divide_where

TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-12}
_SLACK = 0.03
_SOLVE = TritonKernel("cfgpu.link.power.kernels.max_min_triton", "solve")
# For up to this many users: the side of a tile, and the warps whose registers hold the tiles.
_TILINGS = {32: (16, 1), 48: (16, 2), 64: (32, 8)}


def max_min(coupling: Coupling) -> OperatingPoint:
    """Return η and the SINR. Gradients come from implicit differentiation, not from the steps."""
    power, sinr = max_min_solution(coupling.matrix.detach(), coupling.noise.detach())
    if needs_gradient(coupling.matrix, coupling.noise):
        power = _with_gradient(coupling, power)
        sinr = coupling.sinr(power)
    return OperatingPoint(power, sinr)


def with_bound(point: OperatingPoint) -> Bounded:
    """If the receivers are the best for these powers, no other powers raise every SINR.

    One user is at full power. So under any others, some user's power has shrunk the most, by a
    factor of at most 1, and its SINR cannot have risen.
    """
    return Bounded(point, point.sinr.amax(1))


@operation
def max_min_solution(matrix: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """η and the SINR, for F and u that need no gradient."""
    coupling = Coupling(matrix, noise)
    power = _solve(matrix, noise) * coupling.heard
    return power, coupling.sinr(power)


def perron_weights(
    coupling: Coupling, power: Float[Tensor, "drops users"]
) -> Float[Tensor, "drops users"]:
    """The sensitivity of λ to each user's (Fη + u)/η at the max-min powers. It sums to 1.

    The weights are the products of the left and right Perron entries of F + u e_jᵀ.
    """
    at_full_power = one_hot(power.argmax(1), power.shape[1]).double()
    weights = _adjoint(coupling, power, at_full_power)
    return (weights.clamp_min(0) * coupling.heard).to(power.dtype)


def slopes_at_fixed_power(
    coupling: Coupling, point: OperatingPoint, in_power: Tensor, in_sinr: Tensor
) -> Float[Tensor, "drops users"]:
    """Turn a loss's slopes in the max-min solution into slopes in the SINRs at its fixed powers."""
    power, squared = point.power, point.sinr.double().square()
    at_full_power = one_hot(power.argmax(1), power.shape[1])
    right = torch.where(at_full_power, -(in_sinr * squared).sum(1, keepdim=True), in_power * power)
    in_ratio = _adjoint(coupling, power, right)
    return divide_where(-in_ratio, squared, squared > 0).to(power.dtype)


def _adjoint(coupling: Coupling, power: Tensor, right: Tensor) -> Tensor:
    """Solve with the transpose of `_jacobian`, in float64."""
    jacobian, _ = _jacobian(coupling, power)
    return linalg.solve(jacobian.mT, right[..., None])[..., 0]


def spread_weights(
    coupling: Coupling, power: Float[Tensor, "drops users"]
) -> Float[Tensor, "drops users"]:
    """Like `perron_weights`, but for the total power that a slightly lower common SINR needs.

    In a large network the Perron weights all lie in its worst spot. These also count the spots that
    would be the worst next.
    """
    scale = torch.where(power > 0, power, 1)
    shift = (1 + _SLACK) * (coupling.interference(power) / scale).amax(1, keepdim=True)
    shifted = _scaled(coupling.matrix, scale).neg_()
    shifted.diagonal(dim1=1, dim2=2).add_(torch.where(shift > 0, shift, 1))
    weights = linalg.solve(shifted.mT, power[..., None])[..., 0].clamp_min(0)
    return weights / weights.sum(1, keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny)


def _solve(matrix: Tensor, noise: Tensor) -> Tensor:
    """Steps of the power method, and then rounds of inverse iteration for the unsolved drops."""
    # The factorisation's own rounding grows with the root of its size.
    tolerance = TOLERANCE[noise.dtype] * max(1, noise.shape[1] / DENSE_USERS) ** 0.5
    tiny = torch.finfo(noise.dtype).tiny
    # A user whom no AP hears is uncoupled, and gets too little noise to be the one at full power.
    least = torch.where(noise > 0, noise, 1).amin(1, keepdim=True)
    problem = Coupling(matrix, torch.where(noise > 0, noise, least / 2))
    power = torch.ones_like(noise)
    for _ in range(POWER_STEPS):
        power = problem.interference(power)
        power = power / power.amax(1, keepdim=True)

    result, active = power.clone(), torch.arange(len(noise), device=noise.device)
    for _ in range(MOST_ROUNDS):
        power = (power / power.amax(1, keepdim=True)).clamp_min(tiny)
        result[active] = power
        low, high = (problem.interference(power) / power).aminmax(dim=1, keepdim=True)
        unsolved = (high > low * (1 + tolerance)).squeeze(1).nonzero().squeeze(1)
        if len(unsolved) == 0:
            break
        if len(unsolved) < len(active):
            active, power, high = active[unsolved], power[unsolved], high[unsolved]
            problem = Coupling(problem.matrix[unsolved], problem.noise[unsolved])
        power = _inverse_steps(problem, power, high * (1 + tolerance))
    return result


def _inverse_steps(problem: Coupling, power: Tensor, shift: Tensor) -> Tensor:
    """η ← (σI − F)⁻¹ (δη + u), with δ such that max η = 1."""
    # In units of the present powers every row sums to about σ, so weak users keep their digits.
    shifted = _scaled(problem.matrix, power).neg_()
    shifted.diagonal(dim1=1, dim2=2).add_(shift)
    factored = linalg.factor(shifted)

    def solved(right: Tensor) -> Tensor:
        return linalg.solve_factored(factored, (right / power)[..., None])[..., 0] * power

    from_noise, tiny = solved(problem.noise), torch.finfo(power.dtype).tiny
    following = power
    for _ in range(INVERSE_STEPS):
        direction = solved(following).clamp_min(tiny)
        reach = ((1 - from_noise) / direction).amin(1, keepdim=True).clamp_min(0)
        following = torch.addcmul(from_noise, reach, direction)
    return following


def _with_gradient(coupling: Coupling, power: Tensor) -> Tensor:
    """Add a Newton step of value zero, whose derivative is that of the solution."""
    with torch.no_grad():
        jacobian, at_full_power = _jacobian(coupling, power)
    residual = coupling.interference(power) / torch.where(power > 0, power, 1)
    relative = linalg.solve(jacobian, (residual - residual.detach()).double()[..., None])[..., 0]
    return power * (1 + relative.to(power.dtype) * ~at_full_power)


def _jacobian(coupling: Coupling, power: Tensor) -> tuple[Tensor, Tensor]:
    """The Jacobian of λ − (Fη + u)/η in log η, with λ in the place of the user at full power."""
    matrix, scale = coupling.matrix.double(), torch.where(power > 0, power, 1).double()
    jacobian = _scaled(matrix, scale).neg_()
    # Each row's own ratio, not their common value: that keeps the matrix diagonally dominant
    # where the noise is smaller than the solver's tolerance.
    ratio = Coupling(matrix, coupling.noise.double()).interference(scale) / scale
    jacobian.diagonal(dim1=1, dim2=2).add_(torch.where(coupling.heard, ratio, 1))
    at_full_power = one_hot(power.argmax(1), power.shape[1])
    return torch.where(at_full_power[:, None], 1, jacobian), at_full_power


def _scaled(matrix: Tensor, power: Tensor) -> Tensor:
    """diag(η)⁻¹ F diag(η)."""
    return (matrix * power[:, None]).div_(power[..., None])


@max_min_solution.kernel(NUMBA, when=lambda matrix, noise: noise.shape[1] <= DENSE_USERS)
def _(matrix: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    power, sinr = noise.new_empty(noise.shape), noise.new_empty(noise.shape)
    launch(max_min_numba.solve, len(noise), matrix, noise, TOLERANCE[noise.dtype], power, sinr)
    return power, sinr


@max_min_solution.kernel(
    TRITON,
    when=lambda matrix, noise: noise.dtype == torch.float32 and noise.shape[1] <= max(_TILINGS),
    cancels=True,
)
def _(matrix: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    power, sinr, users = noise.new_empty(noise.shape), noise.new_empty(noise.shape), noise.shape[1]
    tile, warps = next(tiling for most, tiling in _TILINGS.items() if users <= most)
    count = tiles(users, tile)
    # A mask for each entry would take the registers that the tiles need.
    matrix = pad(matrix, (0, -users % tile, 0, -users % tile))
    arguments = matrix, noise, power, sinr, users, 1 + TOLERANCE[noise.dtype]
    _SOLVE.launch(
        len(noise), *arguments, warps=warps, TILE=tile, TILES=count, ROWS=padded(count, 1)
    )
    return power, sinr
