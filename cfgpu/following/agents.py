"""Episodes for agents, and their two Gymnasium interfaces."""

import math
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cfgpu.assignment.problem import Problem
from cfgpu.assignment.solve import solve_problem
from cfgpu.assignment.solver import Solver
from cfgpu.assignment.starts import Labels
from cfgpu.backends.cpu import Array
from cfgpu.backends.precision import full_precision
from cfgpu.core.checks import InputError, one_of, valid_seed, whole_number, whole_number_or_none
from cfgpu.core.keywords import TrackKeywords
from cfgpu.core.system import System, data_snr
from cfgpu.core.tensors import as_tensor
from cfgpu.following.tracks import Movement, moments_of
from cfgpu.link.evaluation import result_of
from cfgpu.link.keys import LinkKeys, link_keys
from cfgpu.link.link import Link
from cfgpu.network.drops import check_drops

Observation = dict[str, Array]
_LOWEST_DB, _HIGHEST_DB = -100.0, 200.0
_OWN_KEYS = ("system", "method", "replan_every", "objective", "seed", "device", "dtype")
_TRACK_KEYS, _SYSTEM_KEYS = TrackKeywords.__annotations__, System.__dataclass_fields__


class Episodes:
    """A batch of tracks that start and end together."""

    labels: Labels

    def __init__(self, decides: str, count: int, keywords: dict[str, Any]) -> None:
        known = [*_OWN_KEYS, *_TRACK_KEYS, *_SYSTEM_KEYS, *LinkKeys.__dataclass_fields__]
        given = {one_of("keyword", k, known): v for k, v in keywords.items() if v is not None}
        self.decides = one_of("decides", decides, ("pilots", "power", "serving"))
        for name in ("method", "replan_every") if decides == "pilots" else (decides,):
            if name in given:
                raise InputError(f"the agent decides {decides}; leave {name} out")
        self.count, self.movement = whole_number("num_envs", count), Movement.of(given)
        fields = {name: given[name] for name in given.keys() & _SYSTEM_KEYS}
        self.system = replace(given.get("system", System()), **fields)
        self.keys = link_keys(
            {k: given[k] for k in given.keys() - {*_OWN_KEYS, *_TRACK_KEYS, *fields}}
        )
        self.solver = Solver.of(given.get("method", "scalable"), {})
        self.replan_every = whole_number_or_none("replan_every", given.get("replan_every"))
        self.objective = given.get("objective", "sum_rate")
        self.place = given.get("device", "cpu"), given.get("dtype", torch.float32)
        self.seed = seed = valid_seed(given.get("seed", 0))

        aps, users = self.movement.network.aps, self.movement.network.users
        pilots = spaces.MultiDiscrete([self.system.pilots] * users)
        snr_db = spaces.Box(_LOWEST_DB, _HIGHEST_DB, (aps, users))
        self.observation_space: spaces.Space[Any] = spaces.Dict(snr_db=snr_db, pilots=pilots)
        self.action_space: spaces.Space[Any] = {
            "pilots": spaces.MultiDiscrete(pilots.nvec),
            "serving": spaces.MultiBinary((aps, users)),
            "power": spaces.Box(0, 1, (users,) if self.keys.link == "uplink" else (aps, users)),
        }[decides]
        self.reset(seed)  # so that bad settings show now
        self.first, self.is_over = 0, True

    def reset(self, seed: int | None) -> Observation:
        if seed is not None:
            self.seed, self.first = valid_seed(seed), 0
        tracks = self.movement.draw(self.count, self.seed, self.first, *self.place)
        self.moments, self.time, self.is_over = moments_of(tracks), 0, False
        self.first += self.count
        self._move(is_due=True)
        return self._observation()

    @torch.no_grad()
    @full_precision()
    def step(self, action: Any) -> tuple[Observation, Array, Array]:
        """The next observation, the rewards and the throughputs."""
        if self.is_over:
            raise InputError("no episode is running; call reset")
        problem, decided = self.problem, as_tensor("the action", action)
        if decided.shape != (shape := (self.count, *(self.action_space.shape or ()))):
            raise InputError(f"the actions have shape {tuple(decided.shape)}; it must be {shape}")
        if self.decides == "power" and self.keys.link == "downlink":
            decided = decided / decided.sum(2, keepdim=True).clamp_min(1)
        labels = decided if self.decides == "pilots" else self.labels
        if self.decides != "pilots":
            problem = problem.with_link(
                **{self.decides: decided.bool() if self.decides == "serving" else decided}
            )
        rate = result_of(
            problem.link, problem.drops, labels, self.system, problem.objective
        ).throughput
        counted = rate if self.present is None else rate[:, self.present]
        reward = problem.objective(counted.double()) if counted.numel() else rate.sum(1)
        self.labels, self.time = labels.long(), self.time + 1
        self.is_over = self.time == self.movement.keys.time_steps
        if not self.is_over:
            self._move(is_due=self.time % (self.replan_every or math.inf) == 0)
        return self._observation(), reward.numpy(force=True), rate.numpy(force=True)

    def _move(self, *, is_due: bool) -> None:
        drops, self.present = next(self.moments)
        check_drops(drops, self.system)
        problem = Problem(drops, self.system, Link.build(self.keys, drops, self.system, self.seed))
        self.problem = problem.with_objective(objective=self.objective)
        if is_due and self.decides == "pilots":
            self.labels = problem.pilots_in_turn()
        elif is_due:
            self.labels = solve_problem(self.solver, self.problem).labels

    def _observation(self) -> Observation:
        snr_db = (data_snr(self.system) * self.problem.drops.gain).log10_().mul_(10)
        snr_db = snr_db.clamp_(_LOWEST_DB, _HIGHEST_DB).float()
        return {"snr_db": snr_db.numpy(force=True), "pilots": self.labels.numpy(force=True).copy()}


class One(gymnasium.Env[Observation, Any]):
    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self.observation_space, self.action_space = (
            episodes.observation_space,
            episodes.action_space,
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, Any]:
        super().reset(seed=seed)
        return _first(self._episodes.reset(seed)), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, Any]:
        observation, reward, rate = self._episodes.step(as_tensor("the action", action)[None])
        info = {"throughput": rate[0]}
        return _first(observation), float(reward[0]), False, self._episodes.is_over, info


class Many(VectorEnv[Observation, Any, Array]):
    """The step after an episode's last one starts the next episodes, as is Gymnasium's default."""

    def __init__(self, episodes: Episodes) -> None:
        self._episodes, self.num_envs = episodes, episodes.count
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space = episodes.observation_space
        self.single_action_space = episodes.action_space
        self.observation_space = batch_space(episodes.observation_space, self.num_envs)
        self.action_space = batch_space(episodes.action_space, self.num_envs)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, Any]:
        super().reset(seed=seed)
        return self._episodes.reset(seed), {}

    def step(self, actions: Any) -> tuple[Observation, Array, Array, Array, Any]:
        never = np.zeros(self.num_envs, bool)
        if self._episodes.is_over and self._episodes.time:
            return self._episodes.reset(None), np.zeros(self.num_envs), never, never.copy(), {}
        observation, reward, rate = self._episodes.step(actions)
        info = {"throughput": rate, "_throughput": ~never}
        return observation, reward, never, never | self._episodes.is_over, info


def _first(observation: Observation) -> Observation:
    return {name: values[0] for name, values in observation.items()}
