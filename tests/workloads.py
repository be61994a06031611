"""Every torch path as a function of the device, for the stand-in and the CUDA checks."""

from dataclasses import replace
from functools import partial

import torch

import cfgpu
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.registry import METHODS
from cfgpu.assignment.search.neighbourhoods import Neighbourhoods
from cfgpu.assignment.surrogate.surrogate import group_model
from cfgpu.learning.repulsion_trainer import RepulsionTrainer
from cfgpu.learning.trainer import Recipe
from cfgpu.link.receivers.registry import RECEIVERS
from cfgpu.network.sampling import draw_from_site
from tests.by_hand import small_drops

SYSTEM = cfgpu.System(pilots=3)
_SERVING_RULES = ("gain_share", "power_share", "threshold", "search")
# The operations on complex matrices.
ON_MATRICES = {
    *("summed_series", "inverse_root", "estimator", "fixed_point"),
    *("local_moments", "rate_sums", "beam_sums", "group_outcome"),
    *("moments_of", "equal_output", "lsfd_output", "fixed_point_gradients"),
}


def _gain(drops, **options):
    return small_drops(len(drops), device=drops.gain.device, **options).gain


def _labels(drops):
    return cfgpu.assign("random", drops, SYSTEM)


def _assigned(drops, method, **options):
    return cfgpu.assign(method, drops, SYSTEM, **options)


def _live(drops, method):
    start = _labels(drops)
    pinned = (torch.arange(drops.users, device=start.device) < 3).expand_as(start)
    return cfgpu.assign(method, drops, SYSTEM, start=start.where(pinned, -1), pinned=pinned)


def _searched(drops, **link):
    system = replace(SYSTEM, antennas=2)
    return cfgpu.assign("rate_search", drops, system, fading="local_scattering", **link)


def _swept(drops):
    labels, model = _labels(drops), group_model(Problem.of(drops, SYSTEM, power="full"))[0]
    return Neighbourhoods.of(drops.gain, 3).sweep(model, labels, labels < 0, moves=True)


def _named_gain(drops):
    placed, names = (drops.ap_positions, drops.user_positions), range(drops.users)
    return 1e9 * cfgpu.drops_from_positions(*placed, user_names=names, shadowing="users").gain


def _inverse_gain(drops, labels, system):
    return drops.gain.sum(1).amin(1, keepdim=True) / drops.gain.sum(1)


def _soft_mask(drops, labels, system):
    return drops.gain / drops.gain.amax(1, keepdim=True)


def _sinr(drops, **options):
    system = replace(SYSTEM, antennas=4 if options.get("receiver") == "fzf" else 2)
    return cfgpu.evaluate(drops, _labels(drops), system, realisations=8, **options).sinr


def _gradient(drops, **options):
    users = drops.user_positions.clone().requires_grad_()
    moved = cfgpu.drops_from_positions(drops.ap_positions, users, shadowing="none")
    soft = (drops.gain[:, :3].mT.log() / 4).softmax(-1)
    pilot_power = torch.full_like(soft[..., 0], 0.7)
    cfgpu.evaluate(moved, soft, SYSTEM, pilot_power=pilot_power, **options).sinr.sum().backward()
    return users.grad


def _many_users(drops):
    many = small_drops(2, users=130, device=drops.gain.device)
    return cfgpu.evaluate(many, _labels(many), SYSTEM).sinr


def _pilot_power(drops, power):
    return cfgpu.optimize_pilot_power(
        "rate_search", drops, SYSTEM, power=power, steps=3
    ).pilot_power


def _training(drops, estimator):
    settings = {"steps": 2, "batch": 4, "starts": 3, "learning_rate": 0.01, "width": 8, "seed": 0}
    problem = Problem.of(drops, SYSTEM).with_objective(objective="tail")
    trainer = RepulsionTrainer(Recipe(estimator=estimator, **settings), problem)
    trainer.step(problem)
    return trainer.network(drops, SYSTEM).detach().abs().mean()


WORKLOADS = {
    "sampling": _gain,
    "sampling correlated": partial(_gain, shadowing="correlated", propagation="umi"),
    "sampling among users": partial(_gain, shadowing="users", propagation="umi"),
    "sampling hotspots": partial(_gain, layout=cfgpu.Layout(aps="grid", hotspots=2)),
    "sampling a site": lambda drops: draw_from_site(drops, len(drops), 4, seed=1).gain,
    **{name: partial(_assigned, method=name, power="full") for name in METHODS},
    **{
        f"{name} max_min": partial(_assigned, method=name)
        for name in ("rate_search", "learned", "exhaustive")
    },
    **{
        name: partial(_assigned, method="repulsive", repulsion=name, restarts=2)
        for name in ("inverse_distance", "ap_overlap", "pair_loss")
    },
    **{
        f"{name} live": partial(_live, method=name) for name in ("repulsive", "rate_search", "tabu")
    },
    **{
        f"rate_search {link} {name} {power}": partial(
            _searched, link=link, receiver=name, power=power, serving="dcc"
        )
        for link, name, power in (
            ("uplink", "mr_lsfd", "max_min"),
            ("uplink", "local_mmse_partial", "full"),
            ("uplink", "mmse_partial", "full"),
            ("downlink", "mr", "full"),
        )
    },
    "tail": partial(_assigned, method="rate_search", power="full", objective="tail", weights=2),
    "uncertain gains": partial(_assigned, method="rate_search", gain_error_db=4),
    "learned positions": partial(_assigned, method="learned", knows="positions", restarts=1),
    "learned mmse": partial(_assigned, method="learned", receiver="mmse", power="full", restarts=1),
    "iterated": partial(_assigned, method="repulsive", effort=3),
    "capped": lambda drops: _assigned(drops, "rate_search", start=_labels(drops), max_changes=3),
    "neighbourhoods": _swept,
    "named users": _named_gain,
    "errors": partial(_assigned, method="hungarian", position_error_m=9, gain_error_db=3),
    **{name: partial(_sinr, power=name) for name in ("max_min", "full", "sum_rate", "fractional")},
    **{name: partial(_sinr, power="full", receiver=name, serving="dcc") for name in RECEIVERS},
    **{name: partial(_sinr, power="full", serving=name) for name in _SERVING_RULES},
    "competitive": partial(_sinr, power="full", serving="competitive", ap_load=1),
    "search within a load": partial(_sinr, power="full", serving="search", ap_load=2),
    "log_rate": partial(_sinr, power="log_rate"),
    "mr_lsfd_partial log_rate": partial(_sinr, power="log_rate", receiver="mr_lsfd_partial"),
    **{
        f"downlink {name} {power}": partial(_sinr, link="downlink", receiver=name, power=power)
        for name, power in (("mr", "log_rate"), ("mmse", "log_rate"), ("mmse", "max_min"))
    },
    "own rules": partial(_sinr, power=_inverse_gain, serving=_soft_mask),
    "own receiver": partial(_sinr, power="full", receiver=cfgpu.Receiver(lambda h, *_: h)),
    "mmse unmasked": partial(_sinr, power="full", receiver="mmse"),
    "mr_lsfd max_min": partial(_sinr, receiver="mr_lsfd", serving=4),
    "downlink": partial(_sinr, link="downlink", power="proportional"),
    "downlink max_min": partial(_sinr, link="downlink"),
    **{
        f"{fading} {link} {name}": partial(
            _sinr,
            fading=fading,
            known_phase=False,
            link=link,
            receiver=name,
            power="full",
            serving=5,
        )
        for fading in ("local_scattering", "rician")
        for link in ("uplink", "downlink")
        for name in ("mr", "local_mmse_partial", "mmse_partial")
    },
    **{
        f"{name} {averaging} {power}": partial(
            _sinr, receiver=name, averaging=averaging, power=power
        )
        for name in ("local_mmse", "mmse")
        for averaging, power in (("sampled", "max_min"), ("deterministic", "full"))
    },
    "gradient": _gradient,
    "gradient lsfd": partial(_gradient, receiver="mr_lsfd", power="full"),
    "many users": _many_users,
    **{
        f"pilot power {name}": partial(_pilot_power, power=name) for name in ("max_min", "sum_rate")
    },
    **{name: partial(_training, estimator=name) for name in ("policy_gradient", "relaxation")},
}
