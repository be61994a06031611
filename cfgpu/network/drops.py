"""`Drops`, a batch of networks: its checks of users' arrays, and copies for users' functions."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from cfgpu.core.checks import InputError, NotApplicableError, number, positive
from cfgpu.core.system import System, data_snr, valid_system
from cfgpu.core.tensors import (
    as_tensor,
    batched,
    first_false,
    refuse_unless,
    valid_device,
    valid_dtype,
)
from cfgpu.core.user_code import call_user_code, name_of, placed_for

_PER_DROP = (
    *("gain", "ap_positions", "user_positions", "index"),
    *("correlation", "k_factor", "speed_mps"),
)
SIZES = ("carrier_hz", "ap_height_m", "user_height_m")
_FASTEST = 1e4  # in m/s, which is faster than a satellite
# Errors in a correlation matrix up to this size may be rounding, in a file or a numerical integral.
_TOLERANCE = 1e-4
# A GPU's batched eigenvalue solver fails on many more matrices than this.
_MATRICES_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Drops:
    """A batch of D networks, each with M APs and K users.

    Make one from your own gains, or with `sample_drops`, `drops_from_positions` or `read_drops`.
    Each argument is an attribute below, and only `gain` is required. Arrays may be tensors, NumPy
    arrays or nested lists. An array without the axis D is used for every drop.

    `len(drops)` is D. An index, a slice or a list of indices selects drops, and returns a `Drops`.

    Attributes:
        gain: β, the (D, M, K) large-scale gains. They are linear, from 0 to 1, and not divided by
            the noise. An (M, K) array is one drop.
        ap_positions: (D, M, 2) in metres, or None.
        user_positions: (D, K, 2) in metres, or None.
        index: (D,), each drop's number. With the seed, it fixes the random numbers that methods
            and fading draw for that drop. By default 0, 1, ...
        wrap_m: the side in metres at which the area wraps around, or None.
        ap_names: M names, such as those in a user's file, or None.
        user_names: K names, or None.
        noise_w: if a file gave gains over the noise, the noise power that converted them to β.
            The drops then work only with a `System` that has this noise. Otherwise None.
        correlation: (D, M, K, N, N), each link's spatial correlation matrix, or None. It is
            Hermitian and positive semi-definite, and its diagonal has a mean of 1.
        k_factor: (D, M, K), each link's line-of-sight power over its scattered power, or None.
            It is linear. One number may be given for all links.
        speed_mps: (D, K), the users' speeds, which age their channels, or None. One number may be
            given for all.
        carrier_hz: the carrier, or None.
        ap_height_m: the APs' height, or None. Both heights together give the angles of elevation.
        user_height_m: the users' height, or None.

    Examples:
        >>> import cfgpu
        >>> import torch
        >>> gain_db = torch.tensor([[-80.0, -95.0, -110.0], [-105.0, -90.0, -85.0]])
        >>> cfgpu.Drops(10 ** (gain_db / 10))
        Drops(1 drops, 2 APs, 3 users, torch.float32, cpu)
        >>> cfgpu.sample_drops(10)[2:5].index.tolist()
        [2, 3, 4]
    """

    gain: Float[Tensor, "drops aps users"]
    _: KW_ONLY
    ap_positions: Float[Tensor, "drops aps 2"] | None
    user_positions: Float[Tensor, "drops users 2"] | None
    index: Int[Tensor, "drops"]
    wrap_m: float | None
    ap_names: tuple[str, ...] | None
    user_names: tuple[str, ...] | None
    noise_w: float | None
    correlation: Complex[Tensor, "drops aps users N N"] | None = None
    k_factor: Float[Tensor, "drops aps users"] | None = None
    speed_mps: Float[Tensor, "drops users"] | None = None
    carrier_hz: float | None = None
    ap_height_m: float | None = None
    user_height_m: float | None = None

    def __init__(
        self,
        gain: Any,
        ap_positions: Any = None,
        user_positions: Any = None,
        *,
        index: Any = None,
        wrap_m: float | None = None,
        ap_names: Sequence[str] | None = None,
        user_names: Sequence[str] | None = None,
        noise_w: float | None = None,
        correlation: Any = None,
        k_factor: Any = None,
        speed_mps: Any = None,
        carrier_hz: float | None = None,
        ap_height_m: float | None = None,
        user_height_m: float | None = None,
    ) -> None:
        numbers = zip(
            ("wrap_m", "noise_w", *SIZES),
            (wrap_m, noise_w, carrier_hz, ap_height_m, user_height_m),
            strict=True,
        )
        gain = _valid_gain(gain)
        _, aps, users = gain.shape
        vars(self).update(
            gain=gain,
            ap_positions=_valid_positions("ap_positions", ap_positions, aps, gain),
            user_positions=_valid_positions("user_positions", user_positions, users, gain),
            index=_valid_index(index, gain),
            ap_names=_valid_names("ap_names", ap_names, aps),
            user_names=_valid_names("user_names", user_names, users),
            correlation=None if correlation is None else _valid_correlation(correlation, gain),
            k_factor=None if k_factor is None else _valid_k_factor(k_factor, gain),
            speed_mps=None if speed_mps is None else valid_speeds(speed_mps, gain[:, 0]),
            **{name: None if value is None else positive(name, value) for name, value in numbers},
        )

    @property
    def aps(self) -> int:
        """M, the number of APs."""
        return self.gain.shape[1]

    @property
    def users(self) -> int:
        """K, the number of users."""
        return self.gain.shape[2]

    def __len__(self) -> int:
        return len(self.gain)

    def __getitem__(self, which: Any) -> "Drops":
        if not isinstance(which, slice):
            which = torch.as_tensor(which, device=self.gain.device).reshape(-1)
        return replace_unchecked(
            self, **{name: tensor[which] for name, tensor in self._tensors().items()}
        )

    def __repr__(self) -> str:
        sizes = f"{len(self)} drops, {self.aps} APs, {self.users} users"
        return f"Drops({sizes}, {self.gain.dtype}, {self.gain.device})"

    def to(self, device: Any = None, dtype: Any = None) -> "Drops":
        """Return these drops on another device, in another dtype, or both.

        Args:
            device: such as "cpu" or "cuda:0". None keeps the device. A torch dtype may stand here.
            dtype: float32 or float64, as a torch dtype or by name. None keeps the dtype.
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        device = self.gain.device if device is None else valid_device(device)
        dtype = self.gain.dtype if dtype is None else valid_dtype(dtype)
        dtypes = {"index": torch.int64, "correlation": dtype.to_complex()}
        moved = {name: t.to(device, dtypes.get(name, dtype)) for name, t in self._tensors().items()}
        if self.correlation is not None and dtype.itemsize > self.gain.dtype.itemsize:
            # Rounding gave singular matrices negative eigenvalues, which a high SNR would magnify.
            matrices = moved["correlation"]
            moved["correlation"] = _make_semidefinite(matrices, _shortfall(matrices))
        return replace_unchecked(self, **moved)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: tensor for name in _PER_DROP if (tensor := getattr(self, name)) is not None}


def replace_unchecked(drops: Drops, **fields: Any) -> Drops:
    """Copy the drops with some fields replaced. Skips the checks, so not for users' values."""
    result = copy.copy(drops)
    vars(result).update(fields)
    return result


def cloned(drops: Drops) -> Drops:
    """Copy the drops and their tensors."""
    return replace_unchecked(drops, **{name: t.clone() for name, t in drops._tensors().items()})


def unchecked_drops(**fields: Any) -> Drops:
    """Build drops without the checks, which read every gain. Missing fields are None."""
    blank = object.__new__(Drops)
    return replace_unchecked(blank, **(dict.fromkeys(Drops.__dataclass_fields__) | fields))


def some_users(drops: Drops, setup: Tensor, user: Int[Tensor, "drops users"]) -> Drops:
    """Build drops in which drop i has the users `user[i]` of `drops[setup[i]]`."""
    chosen = {}
    for name, tensor in drops._tensors().items():
        if name in ("index", "ap_positions"):
            chosen[name] = tensor[setup]
        elif name in ("user_positions", "speed_mps"):
            chosen[name] = tensor[setup[:, None], user]
        else:
            chosen[name] = tensor.transpose(1, 2)[setup[:, None], user].transpose(1, 2).contiguous()
    return replace_unchecked(drops, **chosen, user_names=None)


def with_optional_correlation(drops: Drops) -> Drops:
    """Mark the correlation as found in a file but not asked for. One-antenna APs then ignore it."""
    return replace_unchecked(drops, _is_correlation_optional=True)


def is_correlation_optional(drops: Drops) -> bool:
    return "_is_correlation_optional" in vars(drops)


def check_drops(drops: object, system: object) -> None:
    """Raise InputError unless the drops and the system can be used together."""
    if not isinstance(drops, Drops):
        raise InputError(f"drops is a {type(drops).__name__}; wrap your gains in cfgpu.Drops(gain)")
    if len(drops) == 0:
        raise InputError("drops is empty; select at least one drop")
    system = valid_system(system)
    noise_w = system.noise_w
    if drops.noise_w is not None and not math.isclose(drops.noise_w, noise_w, rel_tol=1e-6):
        raise InputError(
            f"these gains were given over the noise and read under a noise of {drops.noise_w:.4g} "
            f"W, so this system's {noise_w:.4g} W would shift every SNR; read them with "
            "read_drops(path, system=system), or use Drops(drops.gain) to shift them on purpose"
        )
    _check_range(drops.gain, system)


def snr_of(drops: Drops, system: System) -> Float[Tensor, "drops aps users"]:
    """The SNR ρu β of each link. Use it in place of β, whose square underflows in float32."""
    return data_snr(system) * drops.gain


def user_positions(drops: Drops, who: str) -> Float[Tensor, "drops users 2"]:
    """Return the users' positions, or raise an error that says that `who` needs them."""
    if drops.user_positions is None:
        raise NotApplicableError(
            f"{who} needs the users' positions and these drops have none; give user_positions, or "
            "use gains alone: rate_search, learned, or repulsive with repulsion=pair_loss"
        )
    return drops.user_positions


def call_on_copy(
    function: Callable[..., Any], drops: Drops, system: System, /, **keywords: Any
) -> Any:
    """Call a user's `function(drops, system)` on copies, in the dtype of any weights it has."""
    function, dtype = placed_for(function, drops.gain)
    return call_user_code(function, cloned(drops.to(dtype)), copy.copy(system), **keywords)


def matrices_from(
    function: Callable[..., Any], drops: Drops, system: System, /, **keywords: Any
) -> Tensor:
    """Get a matrix for each drop from a user's function, calling it drop by drop if need be."""

    def matrices(part: Drops) -> Tensor:
        returned = call_on_copy(function, part, system, **keywords)
        return as_tensor(f"the result of {name_of(function)}", returned).clone()

    result = matrices(drops)
    is_single = result.ndim == 2 or (result.ndim == 3 and len(result) == 1)
    if not is_single or len(drops) == 1 or result.shape[-2] != drops.users:
        return result
    each = [matrices(drops[drop]) for drop in range(len(drops))]
    if any(matrix.shape[-2:] != result.shape[-2:] for matrix in each):
        raise InputError(
            f"{name_of(function)} gave shape {tuple(each[0].shape)} for one drop; it must give a "
            "matrix for each drop, with a row for each user"
        )
    return torch.stack([matrix.reshape(result.shape[-2:]) for matrix in each])


def _check_range(gain: Tensor, system: System) -> None:
    """Raise InputError if the system's constants, or the squared SNRs, overflow the dtype."""
    largest = torch.finfo(gain.dtype).max
    power_w = max(system.data_power_w, system.pilot_power_w, system.ap_power_w)
    snr, boost = power_w / system.noise_w, system.pilots * power_w / system.data_power_w
    # Gains are at most 1, so for an ordinary system they need not be read.
    square_overflows = snr > largest**0.5 and snr * gain.max().item() > largest**0.5
    if square_overflows or max(snr, boost) > largest:
        otherwise = ", or use float64" if gain.dtype == torch.float32 else ""
        raise InputError(
            f"a noise of {system.noise_w:.3g} W and powers up to {power_w:.3g} W give ratios "
            f"beyond {gain.dtype}; check noise_figure_db, bandwidth_hz and the powers{otherwise}"
        )


def _valid_gain(value: Any) -> Tensor:
    gain = as_tensor("gain", value)
    if gain.dtype == torch.float16 and (gain < torch.finfo(gain.dtype).tiny).any():
        raise InputError(
            "gain is float16, which rounds gains below -42 dB and loses those below -75 dB; "
            "keep them in float32 from the start"
        )
    if gain.dtype not in (torch.float32, torch.float64):
        gain = gain.float()
    if gain.ndim not in (2, 3) or gain.numel() == 0:
        raise InputError(
            f"gain has shape {tuple(gain.shape)}; it must be (drops, aps, users) or (aps, users), "
            "with at least one of each"
        )
    fix = "gains are linear, from 0 to 1, and not divided by the noise (from dB: 10 ** (dB / 10))"
    refuse_unless((gain >= 0) & (gain <= 1), "gain", gain, fix)
    return gain if gain.ndim == 3 else gain[None]


def _valid_positions(name: str, value: Any, count: int, gain: Tensor) -> Tensor | None:
    if value is None:
        return None
    shape, axes = (len(gain), count, 2), f"drops, {name.split('_')[0]}s, 2"
    positions = batched(name, value, shape, axes, gain).to(gain.dtype)
    refuse_unless(positions.isfinite(), name, positions, "use finite coordinates in metres")
    return positions


def _valid_k_factor(value: Any, gain: Tensor) -> Tensor:
    factor = as_tensor("k_factor", value)
    factor = factor.expand(gain.shape) if factor.ndim == 0 else factor
    factor = batched("k_factor", factor, gain.shape, "drops, aps, users", gain).to(gain.dtype)
    refuse_unless(
        factor >= 0, "k_factor", factor, "K-factors are linear (from dB: 10 ** (dB / 10))"
    )
    return factor


def valid_speeds(value: Any, like: Float[Tensor, "drops users"]) -> Float[Tensor, "drops users"]:
    """Check one speed for all users, or one for each."""
    if not isinstance(value, Tensor | Sequence) and getattr(value, "ndim", 0) == 0:
        return torch.full_like(like, number("speed_mps", value, least=0, most=_FASTEST))
    speed = as_tensor("speed_mps", value)
    speed = speed.expand(like.shape) if speed.ndim == 0 else speed
    speed = batched("speed_mps", speed, like.shape, "drops, users", like).to(like.dtype)
    fix = f"use speeds from 0 to {_FASTEST:g} m/s"
    refuse_unless((speed >= 0) & (speed <= _FASTEST), "speed_mps", speed, fix)
    return speed


def _valid_index(value: Any, gain: Tensor) -> Tensor:
    if value is None:
        return torch.arange(len(gain), device=gain.device)
    index = as_tensor("index", value)
    if index.shape != gain.shape[:1] or index.is_floating_point() or (index < 0).any():
        raise InputError(f"index must hold {len(gain)} whole numbers from 0 up, one for each drop")
    return index.to(gain.device, torch.int64)


def _valid_names(name: str, names: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if names is not None and len(names) != count:
        raise InputError(f"{name} has {len(names)} entries; give {count}, to match the gains")
    return None if names is None else tuple(map(str, names))


def _valid_correlation(value: Any, gain: Tensor) -> Complex[Tensor, "drops aps users N N"]:
    """Check a user's correlation matrices, and make them exactly Hermitian and semi-definite."""
    matrices = as_tensor("correlation", value, complex_too=True).to(gain.device)
    wanted = (*gain.shape, *matrices.shape[-1:] * 2)
    if matrices.shape not in (wanted, wanted[1:], (1, *wanted[1:])) or matrices.numel() == 0:
        raise InputError(
            f"correlation has shape {tuple(matrices.shape)}; it must be (drops, aps, users, N, N), "
            f"starting with the gains' {tuple(gain.shape)}"
        )
    matrices = matrices.to(gain.dtype.to_complex())
    _check_matrices(matrices.isfinite().flatten(-2).all(-1), "is not finite; use finite numbers")
    asymmetry = (matrices - matrices.mH).detach().abs().amax((-2, -1))
    _check_matrices(
        asymmetry <= _TOLERANCE, "is not Hermitian; entry [b, a] must be the conjugate of [a, b]"
    )
    matrices = (matrices + matrices.mH) / 2
    scale = matrices.detach().diagonal(dim1=-2, dim2=-1).real.mean(-1)
    _check_matrices(
        (scale - 1).abs() <= 10 * _TOLERANCE,
        "has no unit diagonal; divide each matrix by its link's gain, which is its trace over N",
    )
    shortfall = _shortfall(matrices)
    _check_matrices(
        shortfall <= _TOLERANCE * wanted[-1],
        "is not positive semi-definite; set its negative eigenvalues to zero",
    )
    return _make_semidefinite(matrices, shortfall).expand(wanted)


def rounding_of(matrices: Tensor) -> float:
    """How far below zero the dtype's rounding can put an eigenvalue."""
    return matrices.shape[-1] * torch.finfo(matrices.dtype).eps / 2


def _make_semidefinite(matrices: Tensor, shortfall: Tensor) -> Tensor:
    """Mix in just enough of the identity to cancel the shortfall, unless rounding would undo it."""
    size, real = matrices.shape[-1], matrices.dtype.to_real()
    lift = (shortfall * (shortfall > max(rounding_of(matrices), 1e-14))).to(real)[..., None, None]
    return (matrices + lift * torch.eye(size, dtype=real, device=matrices.device)) / (1 + lift)


def _shortfall(matrices: Tensor) -> Tensor:
    """How far each matrix's smallest eigenvalue is below zero."""

    def of_part(part: Tensor) -> Tensor:
        part = part.to(torch.complex128)
        if not torch.linalg.cholesky_ex(part).info.any():  # a much quicker test
            return part.real.new_zeros(len(part))
        return torch.linalg.eigvalsh(part)[:, 0].neg().clamp_min(0)

    parts = matrices.detach().flatten(0, -3).split(_MATRICES_AT_ONCE)
    return torch.cat([of_part(part) for part in parts]).view(matrices.shape[:-2])


def _check_matrices(good: Tensor, problem: str) -> None:
    if not good.all():
        raise InputError(f"correlation{list(first_false(good))} {problem}")
