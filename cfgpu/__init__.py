"""Batched, differentiable simulation of cell-free massive MIMO: pilots, power and AP selection.

The names in `__all__` are the public interface. They load on first use, so that the command line
can answer `--help` without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cfgpu.core.version import __version__ as __version__

if TYPE_CHECKING:
    from cfgpu.assignment.search.anticluster import anticluster as anticluster
    from cfgpu.assignment.solution import Solution as Solution
    from cfgpu.assignment.solve import assign as assign
    from cfgpu.assignment.solve import optimize_pilot_power as optimize_pilot_power
    from cfgpu.assignment.solve import solve as solve
    from cfgpu.core.checks import InputError as InputError
    from cfgpu.core.system import System as System
    from cfgpu.experiment.sweep import sweep as sweep
    from cfgpu.experiment.training.run import train as train
    from cfgpu.following.environment import environment as environment
    from cfgpu.following.follow import History as History
    from cfgpu.following.follow import follow as follow
    from cfgpu.following.tracks import Tracks as Tracks
    from cfgpu.following.tracks import sample_tracks as sample_tracks
    from cfgpu.io.export import write_drops as write_drops
    from cfgpu.io.reading import read_drops as read_drops
    from cfgpu.learning.network import RepulsionNetwork as RepulsionNetwork
    from cfgpu.link.evaluation import SINR as SINR
    from cfgpu.link.evaluation import Result as Result
    from cfgpu.link.evaluation import evaluate as evaluate
    from cfgpu.link.evaluation import serving_mask as serving_mask
    from cfgpu.link.receivers.user_receiver import Receiver as Receiver
    from cfgpu.metrics.measure import measure as measure
    from cfgpu.network.drops import Drops as Drops
    from cfgpu.network.layouts import Layout as Layout
    from cfgpu.network.sampling import drops_from_positions as drops_from_positions
    from cfgpu.network.sampling import sample_drops as sample_drops
    from cfgpu.report.figures.plot import plot as plot
    from cfgpu.report.pilot_count import best_pilots as best_pilots
    from cfgpu.store.run import load_run as load_run

_MODULES = {
    "Drops": "network.drops",
    "History": "following.follow",
    "InputError": "core.checks",
    "Layout": "network.layouts",
    "Receiver": "link.receivers.user_receiver",
    "RepulsionNetwork": "learning.network",
    "Result": "link.evaluation",
    "SINR": "link.evaluation",
    "Solution": "assignment.solution",
    "System": "core.system",
    "Tracks": "following.tracks",
    "anticluster": "assignment.search.anticluster",
    "assign": "assignment.solve",
    "best_pilots": "report.pilot_count",
    "drops_from_positions": "network.sampling",
    "environment": "following.environment",
    "evaluate": "link.evaluation",
    "follow": "following.follow",
    "load_run": "store.run",
    "measure": "metrics.measure",
    "optimize_pilot_power": "assignment.solve",
    "plot": "report.figures.plot",
    "read_drops": "io.reading",
    "sample_drops": "network.sampling",
    "sample_tracks": "following.tracks",
    "serving_mask": "link.evaluation",
    "solve": "assignment.solve",
    "sweep": "experiment.sweep",
    "train": "experiment.training.run",
    "write_drops": "io.export",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'cfgpu' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"cfgpu.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
