"""A training run: `train`, and its folder of checkpoints and TensorBoard events.

The folder has two checkpoints, the last and the best. If one is damaged or missing, training
resumes from the other.
"""

import copy
import logging
import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch
from torch import nn

from cfgpu.assignment.problem import Problem
from cfgpu.backends.memory import require_memory
from cfgpu.backends.threads import use_threads
from cfgpu.core import checkpoint
from cfgpu.core.checkpoint import Checkpoint, DamagedCheckpointError
from cfgpu.core.checks import InputError, one_of, whole_number, whole_number_or_none
from cfgpu.core.keywords import TrainKeywords
from cfgpu.core.system import System, valid_system
from cfgpu.core.tensors import valid_device
from cfgpu.core.user_code import name_of, seeded
from cfgpu.experiment.scenario import Scenario, points_of, read_site, scenario_at
from cfgpu.experiment.settings import defaults_of
from cfgpu.experiment.training.identity import (
    CODE_SUFFIX,
    as_stored,
    edited_code,
    training_identity,
)
from cfgpu.experiment.training.usage import print_usage
from cfgpu.experiment.training.validation import Validation
from cfgpu.following.keys import FollowKeys, TrackKeys
from cfgpu.learning.learned import NETWORKS
from cfgpu.learning.network import RepulsionNetwork, architecture_of, checkpoint_of, mark_knows
from cfgpu.learning.repulsion_trainer import RepulsionTrainer
from cfgpu.learning.rule_trainer import REFERENCES, RuleTrainer
from cfgpu.learning.trainer import FIRST_TRAINING_DROP, Recipe, Trainer
from cfgpu.link.keys import shows_link_keywords, warn_of_unread_keys
from cfgpu.link.link import Link
from cfgpu.network.drops import Drops
from cfgpu.network.keys import Knowledge
from cfgpu.report.progress import progress_bar
from cfgpu.report.tensorboard import Events, settings_text
from cfgpu.store.folder import claim_for_training, locked, write_config
from cfgpu.store.keys import DEFAULTS, REPLACED_BY_INPUT, Density
from cfgpu.store.naming import TRAIN, Request, check_same_run, folder_of

_TRIAL_DROPS = 2
_FOR_PILOTS_ALONE = ("knows", "estimator", "starts", "width", "messages")
_log = logging.getLogger(__name__)
BEST, LAST = "best.safetensors", "last.safetensors"
_FALLBACK = {
    LAST: (
        "training goes on from the best checkpoint with a new optimiser, so it ends with other "
        "weights than an unbroken run. To avoid that, train from the start with another out="
    ),
    BEST: "the last checkpoint takes its place, though an earlier step may have scored better.",
}


@shows_link_keywords
def train(
    module: Any = None,
    *,
    system: System | None = None,
    drops: Drops | None = None,
    out: str | Path | None = None,
    **settings: Unpack[TrainKeywords],
) -> nn.Module:
    """Train a network that decides the pilots, the data powers or the serving APs.

    Each step draws new drops, and changes the weights so that the network's decisions give a higher
    objective. At the end it prints how the network compares with built-in methods or rules.

    Args:
        module: an `nn.Module`, which is trained in place, or its class or import path.
            For pilots, `module(drops, system)` returns (D, K, K) scores: how good it is for two
            users to share a pilot. Only their symmetric part counts, without the diagonal. By
            default, a new `RepulsionNetwork` that suits the settings. For power or serving,
            `module(drops, labels, system)` is a rule as in `evaluate`. A serving rule must return
            a soft mask in training mode.
        system: a `System`, in place of its keys such as `pilots`.
        drops: your own networks, in place of the random model. Each step draws `users` from them.
        out: a folder for checkpoints and TensorBoard events. The same call resumes from it. By
            default nothing is kept.
        **settings: the keys of `cfgpu train`. `decides` is "pilots" (the default), "power" or
            "serving"; for the last two, `method` assigns the pilots. Other main ones are `steps`,
            `batch`, `learning_rate`, `objective`, `aps` and `users`, and the link's (see
            `LinkKeywords`). Give a scenario's key a list, and the steps take turns over its values.

    Returns:
        The network in evaluation mode, with the weights that did best in validation. Pass it to
        `assign("learned", ...)` as `checkpoint`, or to any function as `power` or `serving`.

    Examples:
        >>> import cfgpu
        >>> system, sizes = cfgpu.System(pilots=3), {"aps": 10, "users": 6}
        >>> network = cfgpu.train(system=system, steps=2, validation_drops=4, **sizes)
        <BLANKLINE>
        Validation, from one start: ...
        >>> drops = cfgpu.sample_drops(5, **sizes)
        >>> cfgpu.assign("learned", drops, system, checkpoint=network).shape
        torch.Size([5, 6])
    """
    config = _defaults()
    if system is not None:
        config |= vars(valid_system(system))
    for name, value in settings.items():
        one_of("keyword", name, [key for key in config if key not in ("network", "out")])
        config[name] = list(value) if isinstance(value, tuple | range) else value
    if drops is not None and not isinstance(drops, Drops):
        raise InputError(f"drops is a {type(drops).__name__}; pass cfgpu.Drops, or set steps=")
    training = Training(config | {"network": module, "out": out and str(out)}, drops)
    if out is None:
        with tempfile.TemporaryDirectory() as folder:
            training.run(Path(folder))
        print_usage(training.config, training.trainer.network, None)
    else:
        _run_resumably(training, Path(out).expanduser())
        print_usage(training.config, training.trainer.network, Path(out) / BEST)
    return training.trainer.network


class Training:
    """A checked training. The constructor raises for all bad input that shows without training."""

    def __init__(self, config: Mapping[str, Any], user_drops: Drops | None = None) -> None:
        self.config, self.recipe = config, Recipe.picked_from(config)
        self.device = valid_device(config["device"])
        self.validate_every = whole_number("validate_every", config["validate_every"])
        self.threads = whole_number_or_none("threads", config["threads"])
        self.validation_drops = whole_number("validation_drops", config["validation_drops"])
        decides = self.recipe.decides
        _refuse_unread_keys(config, decides)
        reference = {} if decides == "pilots" else {decides: REFERENCES[decides]}
        self.scenarios = _scenarios({**config, **reference}, user_drops)
        if decides != "serving":  # there the yardsticks read the rules' constants
            warn_of_unread_keys([scenario.link for scenario in self.scenarios])
        trials = []
        for scenario in self.scenarios:
            self._check_memory(scenario)
            drops = scenario.draw(0, _TRIAL_DROPS, self.device, torch.float32)
            trials.append((scenario.problem(drops), scenario.knowledge))
        self.trainer = self._trainer(trials, _user_network(config["network"]))
        for trial in trials:
            self.trainer.try_out(*trial)
        self.identity = training_identity(config, self.scenarios, user_drops)

    def _check_memory(self, scenario: Scenario) -> None:
        network, recipe = scenario.network, self.recipe
        searches = recipe.starts if recipe.decides == "pilots" else 1
        step = f"a step on batch={recipe.batch} drops of aps={network.aps}, users={network.users}"
        needed = recipe.batch * (scenario.drop_bytes(torch.float32) + 32 * searches * network.users)
        require_memory(needed, self.device, step, "lower one of these")
        count = self.validation_drops
        scenario.require_memory_for(count, torch.float32, f"validation_drops={count}")

    def _trainer(
        self, trials: list[tuple[Problem, Knowledge]], network: nn.Module | None
    ) -> Trainer:
        if self.recipe.decides == "pilots":
            # If any scenario has gain errors, the built-in network must be built to allow for them.
            hardest = max(trials, key=lambda trial: trial[1].gain_error_db)
            return RepulsionTrainer(self.recipe, *hardest, network)
        if network is None:
            raise InputError(
                f"decides={self.recipe.decides} trains a module of your own; give it as "
                "network=module.Class. examples/rule_networks.py has one"
            )
        return RuleTrainer(self.recipe, network, self.device, self.config["method"])

    def default_folder(self, request: Request) -> Path:
        """Return the run's folder. After an edit to users' code it is a new one, beside the old."""

        def folder_with(code: Any) -> Path:
            named = {"network": [self.config["network"], code]} if code else {}
            return folder_of(request._replace(config={**request.config, **named}), TRAIN)

        # The first run keeps the name that was released, which hashes no code but the network's.
        first = folder_with(self.identity.get("network" + CODE_SUFFIX))
        later = folder_with(
            {key: v for key, v in self.identity.items() if key.endswith(CODE_SUFFIX)}
        )
        if later.exists():
            return later
        for saved in _stored_checkpoints(first)[0].values():
            if edited := edited_code(saved.training, self.identity):
                _log.info("You edited %s after training %s; this is a new run.", edited, first)
                return later
        return first

    def run(self, folder: Path) -> None:
        """Train or resume, leave the best weights in the network, and print how they do."""
        trainer, recipe, stored = self.trainer, self.recipe, as_stored(self.config)
        with use_threads(self.threads):
            with locked(folder):
                best = self._resume(folder)
                file_index = claim_for_training(folder, self.identity, resumed=trainer.done > 0)
                write_config(file_index, stored)
                validation = Validation(self.scenarios, trainer, self.validation_drops, self.device)
                events = Events(file_index, "learned")
                events.text("settings", settings_text(stored))
                with progress_bar(stored["name"], "steps", recipe.steps, trainer.done) as bar:
                    while trainer.done < recipe.steps:
                        self._step(events)
                        bar.update()
                        if trainer.done % self.validate_every == 0 or trainer.done == recipe.steps:
                            score = validation.run(events)
                            events.write()  # before saving: a saved step is never logged again
                            best = self._save(folder, score, best)
                            bar.set_postfix_str(f"best {best - 1:+.2%} over {validation.reference}")
            trainer.network.load_state_dict(checkpoint.load(folder / BEST).weights)
            mark_knows(trainer.network.eval(), recipe.knows)
            print(f"\n{validation.table()}\n")

    def _step(self, events: Events) -> None:
        """Take one step. The scenarios take turns, in a new random order in each round."""
        trainer, recipe = self.trainer, self.recipe
        round_number, position = divmod(trainer.done, len(self.scenarios))
        order = np.random.default_rng([recipe.seed, round_number]).permutation(len(self.scenarios))
        scenario = self.scenarios[order[position]]
        first = FIRST_TRAINING_DROP + trainer.done * recipe.batch
        drops = scenario.draw(first, recipe.batch, self.device, torch.float32)
        value = trainer.step(scenario.problem(drops), scenario.knowledge)
        objective, power = (as_stored(scenario.record[key]) for key in ("objective", "power"))
        power = "learned" if recipe.decides == "power" else power
        events.scalar(f"training/{objective}_mbps, {power} power", value / 1e6, trainer.done)

    def _save(self, folder: Path, score: float, best: float) -> float:
        """Save the last checkpoint, and the best one if the score improved. Return the best score.

        The last goes first: if the disk fills in between, `_resume` rebuilds the best from it.
        """
        trainer = self.trainer
        record = self.identity | {"steps": self.recipe.steps, "step": trainer.done, "score": score}
        checkpoint.save(
            folder / LAST, checkpoint_of(trainer.network, record, trainer.optimizer_state())
        )
        if score > best:
            checkpoint.save(folder / BEST, checkpoint_of(trainer.network, record))
        return max(best, score)

    def _resume(self, folder: Path) -> float:
        """Continue from the last checkpoint, or else the best, and return the best score so far."""
        trainer, (intact, damaged) = self.trainer, _stored_checkpoints(folder)
        names, stored = list(intact), list(intact.values())
        for saved in stored:
            if edited := edited_code(saved.training, self.identity):
                raise InputError(
                    f"{folder} holds a different run, since you edited {edited} after training it; "
                    "choose another out=, or undo the edit"
                )
            check_same_run(folder, saved.training, self.identity, TRAIN)
            check_same_run(folder, saved.architecture, architecture_of(trainer.network))
        if not stored:
            return -math.inf
        try:
            trainer.resume(stored[0])
        except (KeyError, ValueError, RuntimeError):
            if type(trainer.network) is RepulsionNetwork:
                raise checkpoint.damaged(folder / names[0]) from None
            raise InputError(
                f"the weights in {folder} do not fit this {name_of(trainer.network)}; build it as "
                "it was then, or choose another out="
            ) from None
        # After one validation, the last checkpoint is the best too.
        for name in (LAST, BEST) if trainer.done > self.validate_every else (LAST,):
            if not (folder / name).exists():
                _log.warning("%s is missing; %s", folder / name, _FALLBACK[name])
        for name in damaged:
            kept = (folder / name).replace(folder / f"{name}.damaged")
            _log.warning(
                "%s is damaged and is now %s; %s", folder / name, kept.name, _FALLBACK[name]
            )
        _log.info("Resuming %s from step %d.", folder, trainer.done)
        latest, best = (float(saved.training["score"]) for saved in (stored[0], stored[-1]))
        if BEST not in names or latest > best:
            checkpoint.save(folder / BEST, checkpoint_of(trainer.network, stored[0].training))
        return max(best, latest)


def _run_resumably(training: Training, folder: Path) -> None:
    """Train. After a failure before the first checkpoint, restore the module's first weights."""
    network = training.trainer.network
    initial = copy.deepcopy(network.state_dict())
    try:
        training.run(folder)
    except BaseException:
        if not (folder / LAST).exists():
            network.load_state_dict(initial)
        raise


def _defaults() -> dict[str, Any]:
    """Return the defaults of `cfgpu train`, which has no densities and no tracks."""
    of_sweeps = vars(Density()) | vars(TrackKeys()) | vars(FollowKeys())
    return {key: value for key, value in defaults_of("train").items() if key not in of_sweeps}


def _refuse_unread_keys(config: Mapping[str, Any], decides: str) -> None:
    defaults = _defaults()
    for key in ["method"] if decides == "pilots" else [decides, *_FOR_PILOTS_ALONE]:
        if as_stored(config[key]) != defaults[key]:
            raise InputError(f"{key} has no effect with decides={decides}; leave it out")


def _scenarios(config: Mapping[str, Any], user_drops: Drops | None) -> list[Scenario]:
    """Return a scenario for each combination of settings. An input replaces the random model."""
    points = points_of(config)
    site = read_site(points[0]) if user_drops is None else user_drops
    if site is not None:
        points = points_of({**config, **{key: DEFAULTS[key] for key in REPLACED_BY_INPUT}})
    scenarios = [scenario_at(point, site) for point in points]
    for scenario in scenarios:
        scenario.check(torch.float32)
        _check_link(scenario.problem(scenario.draw(0, 1, "cpu", torch.float32)).link, config)
    return scenarios


def _check_link(link: Link, config: Mapping[str, Any]) -> None:
    if link.wants_pilot_power:
        raise InputError("training sends pilots at full power; leave pilot_power=full")
    if link.keys.is_named("serving", "search"):
        raise InputError(
            "serving=search is too slow for every step of a training; use another rule"
        )
    needs_labels = link.scheme.needs_labels or link.keys.serving == "dcc"
    if config["estimator"] == "relaxation" and needs_labels:
        raise InputError(
            "estimator=relaxation blends assignments, which the MMSE receivers and serving=dcc "
            "cannot follow; use estimator=policy_gradient"
        )


def _user_network(network: Any) -> nn.Module | None:
    """Return a module itself, or a copy of one that is given by name, since others share it."""
    if network is None or isinstance(network, nn.Module):
        return network
    with seeded(0):
        module = NETWORKS.resolve(network)
    if module is not None and not isinstance(module, nn.Module):
        raise InputError(f"{name_of(module)} is not an nn.Module, so it has no weights to train")
    return copy.deepcopy(module)


def _stored_checkpoints(folder: Path) -> tuple[dict[str, Checkpoint], list[str]]:
    """Return the intact checkpoints by name, the last first, and the names of damaged ones."""
    intact, damaged = {}, []
    for name in (LAST, BEST):
        if (folder / name).exists():
            try:
                intact[name] = checkpoint.load(folder / name)
            except DamagedCheckpointError:
                damaged.append(name)
    if damaged and not intact:
        raise InputError(
            f"{folder} holds no intact checkpoint; delete the damaged {' and '.join(damaged)} to "
            "train from the start, or choose another out="
        )
    return intact, damaged
