"""The hand-written vectors and elementary functions, against NumPy."""

import numba
import numpy as np
import pytest

from cfgpu.backends.kernels import math_numba, rows_numba, simd_numba
from cfgpu.numerics.kernels import real_numba

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def values(dtype, *shape):
    return np.random.default_rng(shape).normal(size=shape).astype(dtype)


@numba.njit
def lane_by_lane(matrix, out):
    left = simd_numba.load(matrix, 0, 3)  # not aligned
    right = simd_numba.load(matrix, 1, 0)
    simd_numba.store(out, 0, 1, (left + right) * simd_numba.splat(2, matrix) - left / right)
    simd_numba.store(out, 1, 0, simd_numba.minimum(left, right))
    return (
        simd_numba.total(left),
        simd_numba.least(left),
        rows_numba.dot(matrix, 0, matrix, 1),
        rows_numba.row_sum(matrix, 1),
    )


@numba.njit
def transposed(matrix, out):
    rows_numba.transpose(matrix, 0.5, out)


@numba.njit
def elementary(x, out):
    for i in range(len(x)):
        out[0, i], out[1, i] = math_numba.log2(x[i]), math_numba.exp2(x[i])
        out[2, i], out[3, i] = math_numba.cos_sin(x[i])


@DTYPES
def test_vector_arithmetic_is_numpys_and_touches_only_its_lanes(dtype):
    lanes = simd_numba.lanes_of(np.dtype(dtype).itemsize)
    matrix, out = values(dtype, 2, 3 * lanes), np.zeros((2, lanes + 2), dtype)
    left, right = matrix[0, 3 : 3 + lanes], matrix[1, :lanes]
    expected = left.sum(), left.min(), matrix[0] @ matrix[1], matrix[1].sum()
    np.testing.assert_allclose(lane_by_lane(matrix, out), expected, rtol=1e-5)
    np.testing.assert_allclose(out[0], [0, *((left + right) * 2 - left / right), 0], rtol=1e-5)
    np.testing.assert_array_equal(out[1], [*np.minimum(left, right), 0, 0])


@DTYPES
@pytest.mark.parametrize("shape", [(1, 1), (7, 20), (8, 8), (9, 17), (100, 40)])
def test_a_transpose_of_any_size_is_exact_and_leaves_the_padding(shape, dtype):
    matrix, out = values(dtype, *shape), np.zeros((shape[1] + 3, shape[0] + 5), dtype)
    transposed(matrix, out)
    np.testing.assert_array_equal(out, np.pad(matrix.T / 2, ((0, 3), (0, 5))))


def test_the_float32_functions_are_right_to_rounding():
    def ours(x, row):
        out = np.empty((4, len(x)), np.float32)
        elementary(x, out)
        return out[row]

    positive = np.geomspace(1e-37, 1e38, 20001).astype(np.float32)
    np.testing.assert_allclose(ours(positive, 0), np.log2(np.float64(positive)), 2e-7, 2e-7)
    exponents = np.linspace(-125, 127, 20001).astype(np.float32)
    np.testing.assert_allclose(ours(exponents, 1), np.exp2(np.float64(exponents)), rtol=3e-7)
    assert ours(np.float32([-128, -1e6]), 1).tolist() == [0, 0]
    turns = np.linspace(0, 1, 20001).astype(np.float32)
    for row, exact in ((2, np.cos), (3, np.sin)):
        np.testing.assert_allclose(
            ours(turns, row), exact(2 * np.pi * np.float64(turns)), atol=4e-7
        )


@numba.njit
def inverse_and_product(matrix, inverse, product):
    size = len(matrix)
    shape = rows_numba.in_blocks(size), rows_numba.padded(size, matrix)
    left, right, out = simd_numba.zeros((3, *shape), matrix)
    for i in range(size, len(left)):
        right[i, i] = 1
    rows_numba.copy(matrix, left)
    rows_numba.copy(matrix, right)
    real_numba.invert(right, simd_numba.zeros((len(right), simd_numba.lanes(matrix)), matrix))
    real_numba.multiply(left, right, size, out)
    rows_numba.copy(right, inverse)
    rows_numba.copy(out, product)
    return left.ctypes.data


@DTYPES
@pytest.mark.parametrize("size", [1, 7, 8, 17, 40, 65])
def test_an_m_matrix_of_any_size_is_inverted_in_aligned_memory(size, dtype):
    matrix = (size * np.eye(size) - np.abs(values(dtype, size, size)) / 2).astype(dtype)
    inverse, product = np.empty((2, size, size), dtype)
    assert inverse_and_product(matrix, inverse, product) % 64 == 0
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), rtol=50 * np.finfo(dtype).eps)
    np.testing.assert_allclose(product, np.eye(size), atol=50 * np.finfo(dtype).eps)
