"""The settings of tracks, and of the plans that follow them."""

from dataclasses import dataclass
from typing import Any, Literal

from cfgpu.core.settings import Settings, key

WALKING_MPS = 1.4


@dataclass(frozen=True, kw_only=True)
class TrackKeys(Settings):
    """`sample_tracks` describes them."""

    time_steps: int | None = key(None, "Time steps", least=1)
    step_s: float | None = key(None, "Time step", "s", above=0, most=3600)
    mobility: Any = key("straight")
    decorrelation_m: float = key(20.0, "Correlation distance of the shadowing", "m", above=0)
    memory_s: float = key(10.0, "Memory of the velocity", "s", above=0)
    trace_units: Literal["metres", "degrees"] | None = key(None)


@dataclass(frozen=True, kw_only=True)
class FollowKeys(Settings):
    """`follow` describes them."""

    replan_every: int = key(1, "Steps between plans", least=1)
    max_changes: int | None = key(None, "Pilot changes allowed in a step", least=0)
    hysteresis_db: float = key(0.0, "Handover hysteresis", "dB", least=0, most=100)
