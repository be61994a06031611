"""Train Stable-Baselines3's PPO to control the uplink powers of users who move.

pip install 'cfgpu[gym]' stable-baselines3 && python examples/ppo_power.py
"""

from typing import Any

import numpy as np
from gymnasium.wrappers import RescaleAction, TransformObservation
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import cfgpu

USERS, STEPS = 6, 20


def make() -> Any:
    """The agent sees each user's best SNR, and is paid the least throughput."""
    env = cfgpu.environment(
        "power", aps=16, users=USERS, pilots=3, side_m=400, propagation="umi", speed_mps=15,
        time_steps=STEPS, ageing=False, objective="min_rate",
    )  # fmt: skip
    space = type(env.action_space)(-10, 10, (USERS,))
    env = TransformObservation(env, lambda seen: (seen["snr_db"].max(0) - 20) / 10, space)
    return RescaleAction(env, np.float32(-1), np.float32(1))


def least_mbps(policy: Any) -> float:
    """The mean reward on 100 tracks that training has not seen."""
    env, total = make(), 0.0
    for episode in range(100):
        seen, _ = env.reset(seed=1000 if episode == 0 else None)
        for _ in range(STEPS):
            seen, reward, *_ = env.step(policy(seen))
            total += reward
    return total / (100 * STEPS) / 1e6


if __name__ == "__main__":
    envs = VecNormalize(make_vec_env(make, n_envs=4, seed=0), norm_obs=False, gamma=0)
    # A power changes nothing later on, so there is no future to discount.
    agent = PPO("MlpPolicy", envs, gamma=0, n_steps=256, learning_rate=1e-3, seed=0)
    agent.learn(30_000)
    print(f"full power: {least_mbps(lambda seen: np.ones(USERS, np.float32)):.2f} Mbit/s")
    print(f"PPO: {least_mbps(lambda seen: agent.predict(seen, deterministic=True)[0]):.2f} Mbit/s")
