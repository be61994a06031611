"""Hide from a network what it is not to know."""

from dataclasses import replace
from typing import Any, TypeVar

import torch

from cfgpu.assignment.problem import Problem
from cfgpu.core.checks import NotApplicableError, one_of
from cfgpu.link.fading.correlated import Correlated
from cfgpu.network.drops import replace_unchecked, user_positions
from cfgpu.network.geometry import squared_distance
from cfgpu.network.propagation import NOMINAL, path_gain

KNOWS = ("positions", "gains", "both")
_MARK = "_cfgpu_knows"
Network = TypeVar("Network")


def valid_knows(knows: Any) -> str | None:
    return None if knows is None else one_of("knows", knows, KNOWS)


def mark_knows(network: Network, knows: str | None) -> Network:
    """Let a network remember what it was trained to know."""
    vars(network)[_MARK] = valid_knows(knows)
    return network


def marked_knows(network: object) -> str | None:
    return getattr(network, _MARK, None)


def knowing(problem: Problem, knows: str | None) -> Problem:
    """The problem with the rest hidden. Hidden gains give way to a path loss by distance alone."""
    if knows == "gains":
        drops = replace_unchecked(problem.drops, ap_positions=None, user_positions=None)
        has_no_angles = problem.link.fading is Correlated  # its matrices come with the gains
        return replace(problem, drops=drops).with_link(fading=None if has_no_angles else "rayleigh")
    if knows != "positions":
        return problem
    drops, users = problem.drops, user_positions(problem.drops, "knows=positions")
    if drops.ap_positions is None:
        raise NotApplicableError(
            "knows=positions needs the APs' positions and these drops have none; give "
            "ap_positions, or use repulsive with repulsion=inverse_distance"
        )
    squared = squared_distance(drops.ap_positions, users, drops.wrap_m)
    nominal = path_gain(squared, NOMINAL, torch.zeros_like(squared))
    drops = replace_unchecked(drops, gain=nominal, correlation=None, k_factor=None)
    return replace(problem, drops=drops, gain_error_db=0.0).with_link()
