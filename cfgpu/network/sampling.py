"""Make drops: at random, from positions, or from a site's measured positions."""

from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor

from cfgpu.backends.memory import chunk_size, each_chunk, require_memory
from cfgpu.core.checks import InputError, valid_seed, whole_number
from cfgpu.core.tensors import as_tensor, valid_device, valid_dtype
from cfgpu.network.drops import (
    SIZES,
    Drops,
    replace_unchecked,
    some_users,
    unchecked_drops,
    valid_speeds,
)
from cfgpu.network.keys import NetworkKeys, warn_of_unread_sizes
from cfgpu.network.layouts import place
from cfgpu.network.propagation import PROPAGATIONS
from cfgpu.network.shadowing import PerUserStream
from cfgpu.numerics.rng import Stream

SHADOWING = "shadowing"  # the name of its stream
# A sort key is a signed 64-bit integer: a random word of 32 bits, then the position.
_POSITION_BITS = 31
# Memory for the generator's intermediate words, and for the copy that `topk` makes.
_BYTES_PER_POSITION = 96


def sample_drops(
    drops: int,
    *,
    aps: int = NetworkKeys.aps,
    users: int = NetworkKeys.users,
    propagation: Any = NetworkKeys.propagation,
    shadowing: Any = NetworkKeys.shadowing,
    layout: Any = NetworkKeys.layout,
    side_m: float = NetworkKeys.side_m,
    carrier_hz: float | None = None,
    ap_height_m: float | None = None,
    user_height_m: float | None = None,
    line_of_sight: Any = NetworkKeys.line_of_sight,
    speed_mps: Any = None,
    seed: int = 0,
    first: int = 0,
    device: Any = "cpu",
    dtype: Any = torch.float32,
) -> Drops:
    """Draw random networks on a square that wraps around.

    A drop depends on the seed and its number alone, and not on the batch or the device.
    In dB, a gain β is minus the path loss, plus Gaussian shadowing.

    Args:
        drops: D, the number of drops.
        aps: M, the number of APs.
        users: K, the number of users.
        propagation: "three_slope", the model of Ngo et al. (2017), with 8 dB of shadowing beyond
            50 m. Or "umi", −30.5 − 36.7 log10 sqrt(d² + 10²) dB at d metres with 4 dB of shadowing,
            which is one formula of 3GPP's urban microcell model: at 2 GHz, with no line of sight.
            Or 3GPP's full models "tr38901_umi", "tr38901_uma" and "tr38901_inh" (the open office),
            whose links with line of sight carry a `k_factor`.
            Or your own function `(distance_m, normal)` that returns (D, M, K) gains in dB, or its
            import path. It also gets `uniform`, `ap_positions` and `user_positions` if it names
            them. `normal(*shape)` and `uniform(*shape)` draw numbers shaped (D, *shape).
        shadowing: "independent" for each link; "correlated", with a term for each AP and each user
            (Ngo et al. 2017); "users", correlated only among nearby users (Demir et al. 2021,
            section 5.3); or "none".
        layout: "uniform", "hotspots", "grid", (M, 2) AP coordinates in metres, a `Layout`, or a
            function with the signature of `Layout.__call__`.
        side_m: the side of the square in metres.
        carrier_hz: the carrier, for the TR 38.901 models and for ageing. By default 2 GHz.
        ap_height_m: the APs' height in those models. By default 10 m in UMi, 25 m in UMa and 3 m
            indoors.
        user_height_m: the users' height in them. By default 1.5 m, and 1 m indoors.
        line_of_sight: in them, "random" by the model's probability, "always" or "never".
        speed_mps: the users' speed, as a number, (K,) or (D, K). It ages their channels.
        seed: a whole number from 0 up.
        first: the number of the first drop. Use it to draw a large set in several batches.
        device: "cpu", "cuda" or another CUDA device.
        dtype: float32 or float64, as a torch dtype or by name.

    Returns:
        `Drops` with linear gains (D, M, K), and positions (D, M, 2) and (D, K, 2) in metres.

    Examples:
        >>> import cfgpu
        >>> drops = cfgpu.sample_drops(8, aps=20, users=6, propagation="umi")
        >>> drops.gain.shape
        torch.Size([8, 20, 6])
        >>> later = cfgpu.sample_drops(3, first=5, aps=20, users=6, propagation="umi")
        >>> later.gain.equal(drops.gain[5:])
        True
    """
    network = NetworkKeys(
        aps=aps,
        users=users,
        side_m=side_m,
        propagation=propagation,
        shadowing=shadowing,
        layout=layout,
        carrier_hz=carrier_hz,
        ap_height_m=ap_height_m,
        user_height_m=user_height_m,
        line_of_sight=line_of_sight,
    )
    warn_of_unread_sizes([network], is_moving=speed_mps is not None)
    sampled = sample_network(network, drops, seed, first, device, dtype)
    if speed_mps is None:
        return sampled
    return replace_unchecked(sampled, speed_mps=valid_speeds(speed_mps, sampled.gain[:, 0]))


def sample_network(
    network: NetworkKeys, count: int, seed: int, first: int, device: Any, dtype: Any
) -> Drops:
    """Do the work of `sample_drops`, given its settings as a `NetworkKeys`."""
    placed = placed_network(network, count, seed, first, device, dtype)
    return with_gains(placed, network, Stream(valid_seed(seed), placed.index, SHADOWING))


def drawing_bytes(network: NetworkKeys, dtype: torch.dtype) -> int:
    """The memory that one drop's gains and positions take while they are drawn."""
    return network.aps * network.users * dtype.itemsize + 48 * (network.aps + network.users)


def placed_network(
    network: NetworkKeys, count: int, seed: int, first: int, device: Any, dtype: Any
) -> Drops:
    """Drops with positions, but no gains yet."""
    count, first, seed = whole_number("drops", count), _valid_first(first), valid_seed(seed)
    device, dtype = valid_device(device), valid_dtype(dtype)
    aps, users, side_m = network.aps, network.users, network.side_m
    require_memory(
        count * drawing_bytes(network, dtype),
        device,
        f"drops={count} with aps={aps} and users={users}",
        "draw fewer at a time, continuing with first=" if count > 1 else "use fewer APs or users",
    )
    index = torch.arange(first, first + count, device=device)
    ap_xy, user_xy = place(network.layout, Stream(seed, index, "layout"), aps, users, side_m, dtype)
    return unchecked_drops(ap_positions=ap_xy, user_positions=user_xy, index=index, wrap_m=side_m)


def drops_from_positions(
    ap_positions: Any,
    user_positions: Any,
    *,
    propagation: Any = NetworkKeys.propagation,
    shadowing: Any = NetworkKeys.shadowing,
    carrier_hz: float | None = None,
    ap_height_m: float | None = None,
    user_height_m: float | None = None,
    line_of_sight: Any = NetworkKeys.line_of_sight,
    speed_mps: Any = None,
    wrap_m: float | None = None,
    user_names: Any = None,
    seed: int = 0,
    first: int = 0,
) -> Drops:
    """Compute drops from given positions. The gains are differentiable in the positions.

    The shadowing is held fixed in the gradient. With the positions, seed and wrap period of
    `sample_drops`, the gains are those of `sample_drops`.

    Args:
        ap_positions: (D, M, 2) in metres, or (M, 2) for all drops.
        user_positions: (D, K, 2) in metres, or (K, 2) for all drops.
        propagation: a model's name or your own function, as in `sample_drops`.
        shadowing: "independent", "correlated", "users" or "none", as in `sample_drops`.
        carrier_hz: as in `sample_drops`.
        ap_height_m: as in `sample_drops`.
        user_height_m: as in `sample_drops`.
        line_of_sight: as in `sample_drops`.
        speed_mps: as in `sample_drops`.
        wrap_m: the side in metres at which the area wraps around. By default it does not.
        user_names: K different names or numbers. Each user then keeps its shadowing, whoever else
            joins or leaves, and in any order. The draws differ from those without names, so give
            names from the first call on.
        seed: the seed of the shadowing.
        first: the number of the first drop.

    Returns:
        `Drops` with linear gains (D, M, K), on the device of `user_positions`. They are float64 if
        either array is float64, and otherwise float32.

    Examples:
        >>> import cfgpu
        >>> import torch
        >>> aps = torch.tensor([[0.0, 0.0], [200.0, 0.0]], requires_grad=True)
        >>> users = torch.tensor([[50.0, 0.0]])
        >>> drops = cfgpu.drops_from_positions(aps, users, propagation="umi", shadowing="none")
        >>> gain_db = 10 * drops.gain.log10()
        >>> [round(value, 1) for value in gain_db.flatten().tolist()]
        [-93.2, -110.4]
        >>> gain_db.sum().backward()
        >>> aps.grad.shape
        torch.Size([2, 2])
    """
    network = NetworkKeys(
        propagation=propagation,
        shadowing=shadowing,
        carrier_hz=carrier_hz,
        ap_height_m=ap_height_m,
        user_height_m=user_height_m,
        line_of_sight=line_of_sight,
    )
    warn_of_unread_sizes([network], is_moving=speed_mps is not None)
    first = _valid_first(first)
    aps = as_tensor("ap_positions", ap_positions)
    users = as_tensor("user_positions", user_positions)
    if aps.ndim not in (2, 3) or users.ndim not in (2, 3):
        raise InputError("positions must be shaped (drops, points, 2) or (points, 2)")
    count = max(len(points) if points.ndim == 3 else 1 for points in (aps, users))
    dtype = torch.float64 if torch.float64 in (aps.dtype, users.dtype) else torch.float32
    blank = users.new_zeros((), dtype=dtype).expand(count, aps.shape[-2], users.shape[-2])
    names = None if user_names is None else _distinct_names(user_names, users.shape[-2])
    index = torch.arange(first, first + count)
    placed = Drops(
        blank, aps, users, index=index, wrap_m=wrap_m, user_names=names, speed_mps=speed_mps
    )
    source = valid_seed(seed), placed.index, SHADOWING
    stream = Stream(*source) if names is None else PerUserStream(*source, names)
    return with_gains(placed, network, stream)


def draw_from_site(site: Drops, count: int, users: int, *, seed: int, first: int = 0) -> Drops:
    """Draw drops from measured gains. Drop i has random users of setup i mod len(site)."""
    if users > site.users:
        raise InputError(f"users={users} but the input holds {site.users}; use at most that many")
    index = torch.arange(first, first + count, device=site.gain.device)
    setup = index % len(site)
    if users == site.users:
        return replace_unchecked(site[setup], index=index)
    chosen = first_of_permutation(Stream(seed, index, "site users"), site.users, users)
    return replace_unchecked(some_users(site, setup, chosen), index=index)


def first_of_permutation(stream: Stream, pool: int, count: int) -> Int[Tensor, "drops count"]:
    """Return `stream.permutation(pool)[:, :count]`, without storing every drop's permutation.

    That permutation sorts the positions by their random words, and ties by position.
    """
    device = stream.index.device
    position = torch.arange(pool, device=device)
    chosen = position.new_empty(len(stream.index), count)

    def choose(part: slice) -> None:
        keys = stream[part].words(pool).bitwise_left_shift_(_POSITION_BITS).bitwise_or_(position)
        chosen[part] = keys.topk(count, largest=False).indices

    for _ in each_chunk(choose, len(chosen), chunk_size(_BYTES_PER_POSITION * pool, device)):
        pass
    return chosen


def _valid_first(first: Any) -> int:
    return whole_number("first", first, least=0, most=2**62)


def _distinct_names(names: Any, count: int) -> tuple[str, ...]:
    listed = names.tolist() if hasattr(names, "tolist") else names
    if not isinstance(listed, list | tuple | range) or len(listed) != count:
        raise InputError(f"user_names must list {count} names or numbers, one for each user")
    texts = tuple(map(str, listed))
    if len(set(texts)) < count:
        twice = next(name for name in texts if texts.count(name) > 1)
        raise InputError(f"user_names has {twice} twice; give each user a name of its own")
    return texts


def with_gains(placed: Drops, network: NetworkKeys, stream: Stream) -> Drops:
    """Add to the positions what the propagation model makes of them."""
    sizes = {name: getattr(network, name) for name in SIZES}
    model = PROPAGATIONS.resolve(network.propagation)
    return replace_unchecked(placed, **sizes | model.links(placed, network, stream))
