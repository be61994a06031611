"""How users move. Each model yields one step after another, without end, in float64."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cfgpu.core.checks import InputError
from cfgpu.numerics.rng import Stream

Points = Float[Tensor, "drops users 2"]
PerUser = Float[Tensor, "drops users"]

# After a walk of this many sides of the area, a user's place no longer depends on its start.
_WARM_UP_SIDES = 5
_MOST_SIDES_IN_A_STEP = 1000


class Step(NamedTuple):
    """Where the users are, how fast they go, and how far they have come since the last step."""

    positions: Points
    speed_mps: PerUser
    moved_m: PerUser
    present: Bool[Tensor, "users"] | None = None


class Walk(NamedTuple):
    """What every model starts from. `speed_mps` is each user's own mean speed."""

    start: Points
    speed_mps: PerUser
    step_s: float
    side_m: float
    stream: Stream

    def straight(self) -> Iterator[Step]:
        """Each user keeps a random heading, and wraps around the area."""
        turn = self.stream.uniform(self.start.shape[1], dtype=torch.float64)
        velocity = torch.view_as_real(torch.polar(self.speed_mps, math.tau * turn))
        for step in itertools.count():
            positions = (self.start + velocity * (step * self.step_s)) % self.side_m
            yield Step(positions, self.speed_mps, self.speed_mps * self.step_s)

    def waypoint(self, *, is_stationary: bool) -> Iterator[Step]:
        """Each user goes straight to one uniform point after another, without pauses.

        That crowds the centre. With `is_stationary`, it is already so at the first step.
        """

        def point(leg: int) -> Points:
            return self.side_m * self.stream.child(leg).uniform(users, 2, dtype=torch.float64)

        here, users, stride = self.start, self.start.shape[1], self.speed_mps * self.step_s
        if (stride > _MOST_SIDES_IN_A_STEP * self.side_m).any():
            raise InputError(
                f"a user would cross the area over {_MOST_SIDES_IN_A_STEP} times in one step; "
                "lower speed_mps or step_s"
            )
        target, legs = point(0), torch.zeros_like(stride, dtype=torch.int64)
        left = torch.full_like(stride, _WARM_UP_SIDES * self.side_m * is_stationary)
        while True:
            while (left > 0).any():
                way = target - here
                length = way.norm(dim=2)
                arrives = (left > 0) & (left >= length)
                here = here + way * (left / length).nan_to_num().clamp_max(1)[..., None]
                left, legs = (left - length).clamp_min(0), legs + arrives
                for leg in legs[arrives].unique().cpu().tolist():
                    target = point(leg).where((arrives & (legs == leg))[..., None], target)
            yield Step(here, self.speed_mps, stride)
            left = stride

    def gauss_markov(self, memory_s: float) -> Iterator[Step]:
        """The velocity is Gaussian, and its correlation falls to 1/e in `memory_s`.

        The model is that of Liang and Haas (1999), with a mean velocity of zero. A step's way is
        drawn given the velocities at its ends, so that its statistics hold for any `step_s`.
        """
        spread, users = self.speed_mps[..., None] * math.sqrt(2 / math.pi), self.start.shape[1]
        span = self.step_s / memory_s
        kept, straight = math.exp(-span), math.tanh(span / 2)
        wander = math.sqrt(2 * max(span - 2 * straight, 0))
        here, velocity = self.start, spread * self.stream.normal(users, 2, dtype=torch.float64)
        speed = mean_speed = velocity.norm(dim=2)
        for step in itertools.count():
            yield Step(here % self.side_m, speed, mean_speed * self.step_s)
            push, detour = (
                self.stream.child(step).normal(2, users, 2, dtype=torch.float64).unbind(1)
            )
            before, velocity = velocity, kept * velocity + math.sqrt(1 - kept**2) * spread * push
            here = here + memory_s * (straight * (before + velocity) + wander * spread * detour)
            speed = velocity.norm(dim=2)
            mean_speed = (before.norm(dim=2) + speed) / 2
