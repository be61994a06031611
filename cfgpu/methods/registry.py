"""The built-in methods by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cfgpu.assignment import chance, exhaustive, optimal
from cfgpu.assignment.greedy import greedy
from cfgpu.assignment.literature.graph_coloring import graph_coloring
from cfgpu.assignment.literature.hungarian import hungarian
from cfgpu.assignment.literature.location_greedy import location_greedy
from cfgpu.assignment.literature.scalable import scalable
from cfgpu.assignment.literature.structured import structured
from cfgpu.assignment.literature.tabu import tabu
from cfgpu.assignment.literature.weighted_graph import weighted_graph
from cfgpu.assignment.rate_search import rate_search
from cfgpu.assignment.repulsive import repulsive
from cfgpu.learning.learned import learned

ORACLE = "oracle"


@dataclass(frozen=True)
class Method:
    """A method and what callers need to know before running it.

    Attributes:
        function: `(drops, system, *, seed, ...)`. Its other keywords are the method's options.
        needs: what it reads of the drops, with its default options.
        check: refuses (users, pilots, power) that it cannot serve.
        version: raise it when the method's results change, so that stored ones are not reused.
    """

    function: Callable[..., Any]
    needs: str
    check: Callable[[int, int, str], None] | None = None
    version: int = 1


METHODS = {
    "random": Method(chance.random, "nothing"),
    "random_balanced": Method(chance.random_balanced, "nothing"),
    "greedy": Method(greedy, "gains"),
    "repulsive": Method(repulsive, "positions"),
    "repulsive_optimal": Method(
        optimal.repulsive_optimal, "positions", optimal.check_repulsive_optimal
    ),
    "exhaustive": Method(exhaustive.exhaustive, "gains", exhaustive.check),
    "learned": Method(learned, "gains"),
    "rate_search": Method(rate_search, "gains"),
    "optimal_balanced": Method(optimal.optimal_balanced, "gains", optimal.check_optimal_balanced),
    "scalable": Method(scalable, "gains"),
    "graph_coloring": Method(graph_coloring, "gains"),
    "tabu": Method(tabu, "gains"),
    "hungarian": Method(hungarian, "both"),
    "weighted_graph": Method(weighted_graph, "gains"),
    "structured": Method(structured, "positions"),
    "location_greedy": Method(location_greedy, "both"),
}
