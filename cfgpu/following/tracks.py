"""`Tracks`: networks whose users move. Each step is a batch of ordinary drops."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cfgpu.core.checks import InputError, one_of, valid_seed, whole_number
from cfgpu.core.keywords import TrackKeywords
from cfgpu.following.keys import WALKING_MPS, TrackKeys
from cfgpu.io.traces import Trace, read_trace
from cfgpu.network.drops import Drops, replace_unchecked, valid_speeds
from cfgpu.network.keys import NetworkKeys, warn_of_unread_sizes
from cfgpu.network.layouts import valid_layout
from cfgpu.network.mobility import Step, Walk
from cfgpu.network.sampling import SHADOWING, placed_network, with_gains
from cfgpu.network.shadowing import MovingStream
from cfgpu.numerics.rng import Stream

MODELS = ("straight", "waypoint", "gauss_markov")
_TIME_STEPS, _STEP_S = 50, 1.0


class Moment(NamedTuple):
    """The drops at one step, and which users are there. None stands for all."""

    drops: Drops
    present: Bool[Tensor, "users"] | None


@dataclass(frozen=True, eq=False)
class Movement:
    """Checked settings, from which any tracks can be drawn. `keys` has no None in it."""

    network: NetworkKeys
    keys: TrackKeys
    speed_mps: Any
    trace: Trace | None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Movement":
        """Build it from keywords. None stands for the default."""
        given = {name: value for name, value in given.items() if value is not None}
        network, keys = NetworkKeys.picked_from(given), TrackKeys.picked_from(given)
        _warn_of_unread(network, keys)
        if isinstance(keys.mobility, str) and keys.mobility in MODELS:
            if "encoding" in given:
                raise InputError("encoding= describes a file; give a trace as mobility=")
            time_steps, step_s = keys.time_steps or _TIME_STEPS, keys.step_s or _STEP_S
            keys = replace(keys, time_steps=time_steps, step_s=step_s)
            return cls(network, keys, given.get("speed_mps", WALKING_MPS), None)
        path = Path(str(keys.mobility)).expanduser()
        if not path.is_file():
            one_of(
                "mobility", str(keys.mobility), MODELS, otherwise="give a trace file that exists"
            )
        trace = read_trace(path, keys.trace_units, given.get("encoding"))
        if "speed_mps" in given or given.get("users", len(trace.names)) != len(trace.names):
            raise InputError(
                f"{path} gives its {len(trace.names)} users and their speeds; leave out users "
                "and speed_mps"
            )
        step_s = keys.step_s or trace.step_s
        most = math.floor(trace.duration_s / step_s + 1e-6) + 1
        if (keys.time_steps or most) > most:
            raise InputError(
                f"{path} lasts {trace.duration_s:g} s, which is {most} steps of {step_s:g} s; "
                f"set time_steps to at most that, not {keys.time_steps}"
            )
        side_m = given.get("side_m", max(float(np.ptp(_corners(trace), axis=0).max()), 1.0))
        network = replace(network, users=len(trace.names), side_m=side_m)
        return cls(
            network, replace(keys, time_steps=keys.time_steps or most, step_s=step_s), None, trace
        )

    def draw(self, count: int, seed: int, first: int, device: Any, dtype: Any) -> "Tracks":
        placed = placed_network(self.network, count, seed, first, device, dtype)
        assert placed.ap_positions is not None and placed.user_positions is not None
        if self.trace is None:
            speed = valid_speeds(self.speed_mps, placed.user_positions[..., 0])
            return Tracks(self, replace_unchecked(placed, speed_mps=speed), valid_seed(seed))
        aps, rule = placed.ap_positions, getattr(valid_layout(self.network.layout), "aps", None)
        if isinstance(rule, str):  # a named layout fills a square, which must lie over the trace
            aps = aps + aps.new_tensor(_corners(self.trace).mean(0) - self.network.side_m / 2)
        placed = replace_unchecked(
            placed, ap_positions=aps, wrap_m=None, user_names=self.trace.names
        )
        return Tracks(self, placed, valid_seed(seed))


def _corners(trace: Trace) -> Any:
    return np.stack([trace.xy.min(0), trace.xy.max(0)])


def _warn_of_unread(network: NetworkKeys, keys: TrackKeys) -> None:
    warn_of_unread_sizes([network], is_moving=True)
    has_own_distance = str(network.propagation).startswith("tr38901")
    for name, is_read, reader in (
        ("memory_s", keys.mobility == "gauss_markov", "mobility=gauss_markov"),
        ("trace_units", keys.mobility not in MODELS, "a trace file"),
        (
            "decorrelation_m",
            network.shadowing == "independent" and not has_own_distance,
            "independent shadowing, in a model with no correlation distance of its own",
        ),
    ):
        if not is_read and getattr(keys, name) != getattr(TrackKeys, name):
            warnings.warn(f"{name} changes nothing here; it is for {reader}", stacklevel=4)


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """D networks over T time steps, as `sample_tracks` returns them.

    `len(tracks)` is T, `tracks[t]` is the `Drops` at step t, and a loop goes through the steps.
    They are computed one from the other and not kept, so going back starts from step 0 again.
    A trace's user who is not there has gains of zero.

    Examples:
        >>> import cfgpu
        >>> cfgpu.sample_tracks(3, aps=20, users=8, time_steps=5)[-1]
        Drops(3 drops, 20 APs, 8 users, torch.float32, cpu)
    """

    _movement: Movement
    _placed: Drops
    _seed: int
    _reached: list[Any] = field(default_factory=list)  # a step, its drops, and the steps after it

    @property
    def step_s(self) -> float:
        """The time between two steps."""
        assert self._movement.keys.step_s is not None
        return self._movement.keys.step_s

    @property
    def present(self) -> Bool[Tensor, "steps users"]:
        """(T, K): which users are there at each step. Only those of a trace come and go."""
        everyone = torch.ones(self._movement.network.users, dtype=torch.bool)
        if (trace := self._movement.trace) is None:
            return everyone.expand(len(self), -1)
        return torch.from_numpy(np.stack([trace.at(t * self.step_s)[2] for t in range(len(self))]))

    def __len__(self) -> int:
        assert self._movement.keys.time_steps is not None
        return self._movement.keys.time_steps

    def __iter__(self) -> Iterator[Drops]:
        return (moment.drops for moment in moments_of(self))

    def __getitem__(self, step: int) -> Drops:
        if (step := whole_number("a step", step, least=-len(self))) >= len(self):
            raise InputError(f"there is no step {step}; these tracks have 0 to {len(self) - 1}")
        step %= len(self)
        if not self._reached or self._reached[0] > step:
            self._reached[:] = -1, None, iter(self)
        reached, drops, later = self._reached
        if step > reached:
            drops = next(itertools.islice(later, step - reached - 1, None))
            self._reached[:2] = step, drops
        return drops

    def __repr__(self) -> str:
        network = self._movement.network
        sizes = f"{len(self._placed.index)} tracks, {network.aps} APs, {network.users} users"
        return f"Tracks({sizes}, {len(self)} steps of {self.step_s:g} s)"


def moments_of(tracks: Tracks) -> Iterator[Moment]:
    movement, placed = tracks._movement, tracks._placed
    assert placed.ap_positions is not None
    like, shadows = placed.ap_positions, dict[str, Tensor]()
    for number, step in zip(range(len(tracks)), _steps_of(tracks), strict=False):
        positions, speed, moved_m = (values.to(like) for values in step[:3])  # type: ignore[union-attr]
        source = tracks._seed, placed.index, SHADOWING
        stream = MovingStream(*source, number, moved_m, movement.keys.decorrelation_m, shadows)
        moved = replace_unchecked(placed, user_positions=positions, speed_mps=speed)
        drops, shadows = with_gains(moved, movement.network, stream), stream.after
        if step.present is None or step.present.all():
            yield Moment(drops, None)
        else:
            present = step.present.to(like.device)
            yield Moment(replace_unchecked(drops, gain=drops.gain * present), present)


def _steps_of(tracks: Tracks) -> Iterator[Step]:
    movement, placed = tracks._movement, tracks._placed
    if movement.trace is not None:
        return _replayed(movement.trace, tracks.step_s, len(placed.index))
    assert placed.user_positions is not None and placed.speed_mps is not None
    start, speed = placed.user_positions.double(), placed.speed_mps.double()
    stream = Stream(tracks._seed, placed.index, "mobility")
    walk = Walk(start, speed, tracks.step_s, movement.network.side_m, stream)
    if movement.keys.mobility == "waypoint":
        # Hot spots and users' own layouts say where to start.
        has_no_start = getattr(valid_layout(movement.network.layout), "hotspots", None) == 0
        return walk.waypoint(is_stationary=has_no_start)
    if movement.keys.mobility == "gauss_markov":
        return walk.gauss_markov(movement.keys.memory_s)
    return walk.straight()


def _replayed(trace: Trace, step_s: float, count: int) -> Iterator[Step]:
    before: Float[Tensor, "users 2"] | None = None
    for step in itertools.count():
        here, speed, present = map(torch.from_numpy, trace.at(step * step_s))
        moved_m = (here - (here if before is None else before)).norm(dim=1)
        yield Step(
            here.expand(count, -1, -1), speed.expand(count, -1), moved_m.expand(count, -1), present
        )
        before = here


def sample_tracks(
    tracks: int,
    *,
    seed: int = 0,
    first: int = 0,
    device: Any = "cpu",
    dtype: Any = torch.float32,
    **keywords: Unpack[TrackKeywords],
) -> Tracks:
    """Draw random networks whose users move. A track depends on the seed and its number alone.

    Each link's shadowing and line of sight change with the distance that its user moves, and their
    correlation falls as exp(−distance / L) (Gudmundson 1991). With `shadowing="users"` or
    "correlated" they are read from fixed maps instead, which remember places but are slow.

    Args:
        tracks: D, the number of tracks.
        seed: a whole number from 0 up.
        first: the number of the first track.
        device: "cpu", "cuda" or another CUDA device.
        dtype: float32 or float64, as a torch dtype or by name.
        **keywords: how the users move, and the keys of `sample_drops`. `TrackKeywords` lists them.

    Returns:
        `Tracks`, whose drops carry each user's speed.

    Examples:
        >>> import cfgpu
        >>> tracks = cfgpu.sample_tracks(3, aps=20, users=6, time_steps=10, speed_mps=15)
        >>> way = tracks[1].user_positions[0, 0] - tracks[0].user_positions[0, 0]
        >>> len(tracks), round(float(way.norm()))
        (10, 15)
    """
    for name in keywords:
        one_of("keyword", name, TrackKeywords.__annotations__)
    return Movement.of(keywords).draw(whole_number("tracks", tracks), seed, first, device, dtype)
