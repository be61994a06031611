"""log2, exp2, sine and cosine that vectorise in float32. Float64 uses the C library.

Each is a Taylor series on a reduced argument, cut where the next term is below float32 rounding.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

# In float64, the square of a smaller number's reciprocal could overflow.
TINY = 1e-150
_f = np.float32
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True}
_LN2 = math.log(2)
_ONE_BITS, _ROOT_HALF_BITS = 0x3F800000, 0x3F3504F3
_LOG = tuple(_f(2 / _LN2 / n) for n in (1, 3, 5, 7, 9))
_EXP = tuple(_f(_LN2**n / math.factorial(n)) for n in range(8))
_SIN = tuple(_f((-1) ** n * math.tau ** (2 * n + 1) / math.factorial(2 * n + 1)) for n in range(7))


def log2(x: Any) -> Any:
    """For normal, positive x."""
    return np.log2(x)


def exp2(x: Any) -> Any:
    """Results below the least normal number are zero in float32."""
    return np.exp2(x)


def cos_sin(turn: Any) -> Any:
    """The cosine and sine of 2π · turn, for turn in [0, 1]."""
    return math.cos(math.tau * turn), math.sin(math.tau * turn)


def _log2_float32(x: Any) -> Any:
    bits = _f(x).view(np.int32)
    exponent = np.int32(bits - _ROOT_HALF_BITS) >> 23
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    t = (mantissa - _f(1)) / (mantissa + _f(1))
    s, c = t * t, _LOG
    return _f(np.int32(exponent)) + t * (c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * c[4]))))


def _exp2_float32(x: Any) -> Any:
    whole = np.floor(max(x, _f(-127)) + _f(0.5))
    t, c = max(x, _f(-127)) - whole, _EXP
    tail = c[4] + t * (c[5] + t * (c[6] + t * c[7]))
    series = c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * tail)))
    return series * np.int32((np.int32(whole) << 23) + _ONE_BITS).view(np.float32)


def _cos_sin_float32(turn: Any) -> Any:
    # Both as sines of an angle within a quarter turn of zero.
    centred = turn - _f(0.5)
    a = abs(centred) - _f(0.25)
    b = np.copysign(_f(0.25) - abs(a), -centred)
    p, q, c = a * a, b * b, _SIN
    cos = c[0] + p * (c[1] + p * (c[2] + p * (c[3] + p * (c[4] + p * (c[5] + p * c[6])))))
    sin = c[0] + q * (c[1] + q * (c[2] + q * (c[3] + q * (c[4] + q * (c[5] + q * c[6])))))
    return a * cos, b * sin


@overload(log2, jit_options=_OPTIONS)
def _choose_log2(x: Any) -> Any:
    return _log2_float32 if x == types.float32 else log2


@overload(exp2, jit_options=_OPTIONS)
def _choose_exp2(x: Any) -> Any:
    return _exp2_float32 if x == types.float32 else exp2


@overload(cos_sin, jit_options=_OPTIONS)
def _choose_cos_sin(turn: Any) -> Any:
    return _cos_sin_float32 if turn == types.float32 else cos_sin
