"""Train the repulsion network on fresh drops."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cfgpu.assignment.objectives import OBJECTIVES, Objective
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.anticluster import most_repulsive
from cfgpu.backends.precision import full_precision
from cfgpu.core.checks import InputError, one_of, positive, valid_seed, whole_number
from cfgpu.core.system import System
from cfgpu.learning.checkpoint import Checkpoint
from cfgpu.learning.estimators import ESTIMATORS, search
from cfgpu.learning.network import RepulsionNetwork
from cfgpu.network.drops import Drops, replace_unchecked
from cfgpu.numerics.rng import Stream

# Drop numbers far beyond any sweep's, so that no seed evaluates on drops that were trained on.
FIRST_TRAINING_DROP, FIRST_VALIDATION_DROP = 2**40, 2**41
_WARM_UP_STEPS = 20
_SHARE_WITHOUT_POSITIONS = 0.3


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to train. `conf/train.yaml` explains the fields and holds their defaults."""

    power: str
    objective: str
    estimator: str
    steps: int
    batch: int
    starts: int
    learning_rate: float
    width: int
    seed: int

    def __post_init__(self) -> None:
        OBJECTIVES.resolve(self.objective)
        one_of("estimator", self.estimator, ESTIMATORS)
        whole_number("steps", self.steps)
        whole_number("batch", self.batch)
        whole_number("starts", self.starts, least=2)
        positive("learning_rate", self.learning_rate)
        valid_seed(self.seed)


class Trainer:
    """A step depends only on the weights, the optimiser's state and its number: it can resume."""

    def __init__(self, recipe: Recipe, device: torch.device) -> None:
        self.recipe = recipe
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(recipe.seed)
            self.network = RepulsionNetwork(power=recipe.power, width=recipe.width).to(device)
        self.optimizer = torch.optim.Adam(self.network.parameters())
        self.done = 0

    @full_precision()
    def step(self, problem: Problem) -> float:
        """Take one step, and return the objective of its hard assignments in bit/s."""
        recipe, drops, system = self.recipe, problem.drops, problem.system
        objective = Objective(OBJECTIVES.resolve(recipe.objective))

        def reward(pilots: Tensor) -> Tensor:
            return objective.per_user(problem.throughput(pilots).double())

        # Some steps hide the positions, which users' own gains often lack.
        if np.random.default_rng([recipe.seed, self.done, 1]).random() < _SHARE_WITHOUT_POSITIONS:
            drops = replace_unchecked(drops, ap_positions=None, user_positions=None)
        scores = self._finite(self.network(drops, system))
        stream = Stream(recipe.seed, drops.index, "training")
        found = search(scores, reward, system.pilots, stream, recipe.starts)
        loss = ESTIMATORS[recipe.estimator](found, reward, system.pilots, stream)
        self.optimizer.zero_grad()
        loss.backward()
        self._finite(loss + torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0))
        schedule = min(1, (self.done + 1) / _WARM_UP_STEPS) * (1 - self.done / recipe.steps)
        self.optimizer.param_groups[0]["lr"] = recipe.learning_rate * schedule
        self.optimizer.step()
        self.done += 1
        return float(found.rewards.mean())

    @torch.no_grad()
    @full_precision()
    def assign(self, drops: Drops, system: System) -> Tensor:
        """The hard assignment that the network's scores give from one start."""
        scores = self._finite(self.network(drops, system))
        return most_repulsive(scores, system.pilots, self.recipe.seed, drops.index)

    def optimizer_state(self) -> dict[str, Tensor]:
        states = self.optimizer.state_dict()["state"].items()
        return {
            f"{index}.{name}": value for index, state in states for name, value in state.items()
        }

    def resume(self, checkpoint: Checkpoint) -> None:
        self.network.load_state_dict(checkpoint.weights)
        state: dict[int, dict[str, Tensor]] = {}
        for key, value in checkpoint.optimizer.items():
            index, name = key.split(".")
            state.setdefault(int(index), {})[name] = value
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": state})
        self.done = checkpoint.training["step"]

    def _finite(self, values: Tensor) -> Tensor:
        if not values.isfinite().all():
            raise InputError(
                f"the loss turned NaN or infinite at step {self.done + 1}; the best checkpoint is "
                "intact, so use it, or train again with a lower learning_rate"
            )
        return values
