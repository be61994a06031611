"""Batched linear algebra, mostly on many small Hermitian matrices.

The factorisations and solves work around faults that MKL, CUDA and ROCm have on large batches.
They do not check for singular matrices, since that would make the host wait for the GPU.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, needs_gradient, operation
from cfgpu.backends.kernels.simd_numba import LANES
from cfgpu.backends.memory import chunk_size
from cfgpu.numerics.kernels import linalg_numba

# After torch.set_num_threads, the CPU build's batched LU hangs in MKL on larger matrices. They are
# factored one at a time, which at that size costs nothing.
_LARGEST_BATCHED = 128
# CUDA's `eigh` fails above about 32,000 matrices, and ROCm's solves are wrong above 65,536.
_MOST_EIGENPROBLEMS, _MOST_SYSTEMS = 2**14, 2**16 - 1
# That failure is a workspace of 2³¹ numbers, so each matrix may take this much, however small.
_EIGH_WORKSPACE_BYTES = 2**20
# Up to this size, SIMD with a matrix in each lane is faster than LAPACK on one matrix at a time.
LARGEST_IN_LANES = 16


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, with no batched outer product in it or in its gradient.

    From 2.13, torch hands those to Triton on a GPU, and so to a C compiler that may be missing.
    """
    if left.shape[-1] == 1:
        return left * right
    if needs_gradient(left, right) and 1 in (left.shape[-2], right.shape[-1]):
        return (left[..., None] * right[..., None, :, :]).sum(-2)
    return left @ right


def factor(matrix: Tensor) -> Sequence[Tensor]:
    """LU factors and pivots, for `solve_factored`."""
    if matrix.device.type == "cpu" and matrix.shape[-1] > _LARGEST_BATCHED and matrix.ndim > 2:
        factors, pivots = zip(*map(factor, matrix), strict=True)
        return torch.stack([part.mT for part in factors]).mT, torch.stack(pivots)
    return _in_parts(lambda part: torch.linalg.lu_factor_ex(part)[:2], _MOST_SYSTEMS, matrix)


def solve_factored(factored: Sequence[Tensor], right: Tensor) -> Tensor:
    factors, pivots = factored
    if right.shape[-1] == 1 and needs_gradient(factors):  # its gradient would be an outer product
        return solve_factored(factored, torch.cat([right, right], -1))[..., :1]

    def solved(factors: Tensor, pivots: Tensor, right: Tensor) -> list[Tensor]:
        return [torch.linalg.lu_solve(factors, pivots[..., 0], right)]

    return _in_parts(solved, _MOST_SYSTEMS, factors, pivots[..., None], right)[0]


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Return matrix⁻¹ · right, where `right` is a matrix too."""
    return solve_factored(factor(matrix), right)


def cholesky(matrix: Tensor) -> Sequence[Tensor]:
    """Return the Cholesky factors L, and an int for each that is zero if it succeeded."""
    return _in_parts(torch.linalg.cholesky_ex, _MOST_SYSTEMS, matrix)


def solve_triangular(matrix: Tensor, right: Tensor, *, upper: bool) -> Tensor:
    def solved(matrix: Tensor, right: Tensor) -> list[Tensor]:
        return [torch.linalg.solve_triangular(matrix, right, upper=upper)]

    return _in_parts(solved, _MOST_SYSTEMS, matrix, right)[0]


def eigh(matrix: Tensor) -> Sequence[Tensor]:
    """The eigenvalues and eigenvectors of Hermitian matrices."""
    affordable = chunk_size(_EIGH_WORKSPACE_BYTES, matrix.device) if matrix.is_cuda else math.inf
    return _in_parts(torch.linalg.eigh, int(min(_MOST_EIGENPROBLEMS, affordable)), matrix)


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def root(matrices: Complex[Tensor, "*any N N"]) -> Complex[Tensor, "*any N N"]:
    """The Cholesky factor: the lower triangular L for which L Lᴴ is the matrix."""
    return cholesky(matrices)[0]


@operation
def inverse_root(matrices: Complex[Tensor, "*any N N"]) -> Complex[Tensor, "*any N N"]:
    """The inverse Cholesky factor L⁻¹, which whitens a vector with this covariance."""
    return solve_triangular(root(matrices), identity_like(matrices), upper=False)


def part_below(
    matrices: Complex[Tensor, "count N N"], floor: float
) -> Complex[Tensor, "count N N"]:
    """Σ λ u uᴴ over each matrix's eigenvalues λ below the floor, and their eigenvectors u."""
    # Cholesky finds the matrices that have such eigenvalues much faster than `eigh` would.
    is_low = cholesky(matrices - floor * identity_like(matrices))[1] != 0
    values, vectors = eigh(matrices[is_low])
    part = (vectors * (values * (values < floor))[:, None]) @ vectors.mH
    return torch.zeros_like(matrices).index_put_((is_low,), part)


def trace(matrices: Complex[Tensor, "*any N N"]) -> Float[Tensor, "*any"]:
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def outer(vectors: Complex[Tensor, "*any N"]) -> Complex[Tensor, "*any N N"]:
    """The outer product v vᴴ of each vector."""
    return vectors[..., None] * vectors[..., None, :].conj()


def weighted_sums(
    weights: Float[Tensor, "*any sums terms"], matrices: Complex[Tensor, "*any terms N N"]
) -> Complex[Tensor, "*any sums N N"]:
    """Σ_j weights[i, j] matrices[j], as one real product."""
    sums = weights.to(matrices.dtype.to_real()) @ _as_rows(matrices)
    return torch.view_as_complex(sums.unflatten(-1, (*matrices.shape[-2:], 2)))


def traces(
    left: Complex[Tensor, "*any left N N"], right: Complex[Tensor, "*any right N N"]
) -> Float[Tensor, "*any left right"]:
    """tr(left[i] right[j]) for every pair of Hermitian matrices, as one real product."""
    return _as_rows(left) @ _as_rows(right).mT


def traces_over_aps(
    left: Complex[Tensor, "drops aps left N N"], right: Complex[Tensor, "drops aps right N N"]
) -> Float[Tensor, "drops left right"]:
    """`traces`, added up over the APs without storing each AP's."""
    rows, columns = (_as_rows(matrices).transpose(1, 2).flatten(2) for matrices in (left, right))
    return rows @ columns.mT


def overlaps(
    left: Complex[Tensor, "*any left N N"], right: Complex[Tensor, "*any right N N"]
) -> Complex[Tensor, "*any left right"]:
    """tr(left[i]ᴴ right[j]) for every pair of matrices, Hermitian or not."""
    return left.flatten(-2).conj() @ right.flatten(-2).mT


def _as_rows(matrices: Tensor) -> Tensor:
    return torch.view_as_real(matrices.resolve_conj()).flatten(-3)


def _in_parts(
    function: Callable[..., Sequence[Tensor]], limit: int, *matrices: Tensor
) -> Sequence[Tensor]:
    """Call a batched function on at most `limit` matrices at a time, and join the results."""
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    if math.prod(batch) <= limit:
        return function(*matrices)
    flat = (matrix.expand(*batch, -1, -1).flatten(0, -3).split(limit) for matrix in matrices)
    results = [function(*part) for part in zip(*flat, strict=True)]
    return [torch.cat(parts).unflatten(0, batch) for parts in zip(*results, strict=True)]


@inverse_root.kernel(
    NUMBA, when=lambda m: m.dtype == torch.complex128 and m.shape[-1] <= LARGEST_IN_LANES
)
def _(matrices: Tensor) -> Tensor:
    flat = matrices.flatten(0, -3)
    inverses = flat.new_empty(flat.shape)
    launch(linalg_numba.inverse_roots, math.ceil(len(flat) / LANES), flat, inverses)
    return inverses.view(matrices.shape)
