"""Arithmetic whose values and gradients stay finite at zero."""

import math

import torch
from torch import Tensor

from cfgpu.backends.kernels import math_numba

TINY = math_numba.TINY


def divide_where(numerator: Tensor | float, denominator: Tensor, where: Tensor) -> Tensor:
    """The quotient where `where` is true. Elsewhere the value and the gradient are zero."""
    return numerator * (where / torch.where(where, denominator, 1))


def safe_sqrt(values: Tensor) -> Tensor:
    """A square root whose gradient stays finite at zero."""
    return torch.where(values > 0, values, 1).sqrt() * (values > 0)


def energy(values: Tensor) -> Tensor:
    """|values|², without the square root that `abs` takes."""
    return values.real.square() + values.imag.square()


def from_db(value_db: Tensor) -> Tensor:
    """10^(dB / 10)."""
    return torch.exp(value_db * (math.log(10) / 10))
