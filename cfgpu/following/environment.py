"""`environment`: the public entry to `agents`, which needs Gymnasium."""

from importlib.util import find_spec
from typing import Any

from cfgpu.core.checks import InputError


def environment(decides: str = "power", *, num_envs: int | None = None, **keywords: Any) -> Any:
    """Make a Gymnasium environment in which an agent makes one of a network's three decisions.

    An episode is a track. The agent sees `snr_db`, the (M, K) SNRs at full uplink power, and the
    (K,) `pilots` in use. Its reward is the objective of the step that it saw, by default the sum
    throughput in bit/s. After `reset(seed=s)`, episodes are the tracks of seed s in order.

    Args:
        decides: "pilots", as (K,) labels; "serving", as an (M, K) mask; or "power", as (K,)
            fractions, or in the downlink (M, K) fractions that are scaled to each AP's limit.
        num_envs: with a number, a `VectorEnv` that computes that many tracks as one batch.
        **keywords: those of `sample_tracks` and of `evaluate`; `system`, or its fields;
            `objective`; and the `method` that assigns pilots at an episode's start, by default
            "scalable". With `replan_every`, it assigns them anew at that interval.

    Returns:
        A `gymnasium.Env`, or a `gymnasium.vector.VectorEnv`. Its `info` has each `throughput`.

    Examples:
        >>> import cfgpu
        >>> env = cfgpu.environment(decides="power", aps=20, users=6, time_steps=5)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([1.0] * 6)
        >>> observation["snr_db"].shape, info["throughput"].shape
        ((20, 6), (6,))
    """
    if find_spec("gymnasium") is None:
        raise InputError("cfgpu.environment needs Gymnasium; pip install 'cfgpu[gym]'")
    from cfgpu.following.agents import Episodes, Many, One

    episodes = Episodes(decides, 1 if num_envs is None else num_envs, keywords)
    return One(episodes) if num_envs is None else Many(episodes)
