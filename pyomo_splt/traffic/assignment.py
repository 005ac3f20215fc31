"""`assign`: a scenario as the engine's Problem, solved to the planners' relative gap."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Sparse, indices
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.options import DECLARED, Options, suggestion
from pyomo_splt.core.problem import Block, NetworkBlock, Problem, Trips
from pyomo_splt.core.solution import Status
from pyomo_splt.traffic import network as networks
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.scenario import Origin, Scenario, with_notes
from pyomo_splt.traffic.settings import SETTINGS, Settings


def assign(
    network: Any,
    demand: Any,
    *,
    gap: float = 1e-8,
    warm_start: Any = None,
    tee: bool | Callable[[str], None] = False,
    **keywords: Any,
) -> Result:
    """Assign the demand, or a list of TrafficClass, until the relative gap is at most `gap`.

    `warm_start` is an earlier Result, or the folder that it was written to. Other keywords are the
    solver's options, or `objective` ("ue" or "so"), `toll_weight`, `distance_weight`,
    `demand_multiplier`, `hard_capacity`, `drop_unreachable`, `through_zones`, `zone_nodes`, `turns`,
    `ban_u_turns`, `listed_turns_only`, `delays` and `demand_model`.
    """
    from pyomo_splt.engine import solving  # numba loads only when work begins.

    for name in keywords.keys() - {*SETTINGS, *DECLARED} | keywords.keys() & {"rel_gap"}:
        known = {*SETTINGS, *DECLARED, "gap"} - {"rel_gap"}
        raise OptionError(f"unknown option {name!r}{suggestion(name, known)}")
    if not (isinstance(gap, int | float) and gap >= 0):
        raise OptionError(f"gap must be a number ≥ 0, not {gap!r}")
    settings = Settings(**{name: keywords.pop(name) for name in SETTINGS if name in keywords})
    options = Options.parse(keywords | {"rel_gap": gap})
    scenario = Scenario(network, demand, settings)
    guess = None
    if warm_start is not None:
        earlier = (
            warm_start._stored(brief=True)
            if isinstance(warm_start, Result)
            else stored.load(warm_start)
        )
        guess = stored.as_guess(earlier, scenario)
    write = tee if callable(tee) else partial(print, flush=True) if tee else None
    for note in scenario.notes if write else ():
        write(f"warning: {note}")  # type: ignore[misc]
    solution = solving.solve(as_problem(scenario), options, write, guess, planners_gap=True)
    if solution.status == Status.INFEASIBLE:
        with with_notes(scenario.notes):
            raise InputError(f"the hard capacities cannot carry the demand: {solution.message}")
    result = Result(
        scenario.with_trips(solution.point or ()) if scenario.has_models else scenario, solution
    )
    for note in result.notes[len(scenario.notes) :] if write else ():
        write(f"warning: {note}")  # type: ignore[misc]
    return result


def as_problem(scenario: Scenario) -> Problem:
    """Flows are in passenger-car equivalents, which makes the classes' costs one objective."""
    from pyomo_splt.core.evaluate import evaluate

    network, capped = scenario.network, scenario.capped
    terms = scenario.delays.terms(scenario.settings.objective == "so")
    at_zero = evaluate(terms, np.zeros(terms.size), True)[0]
    most = scenario.most_flow
    if not (at_zero < 1e100).all() or not most < 1e100:
        link = networks.describe(network, int(at_zero.argmax()))
        raise InputError(
            f"{link} overflows at its preload" if most < 1e100 else "the demand is too large"
        )
    terms = T.with_penalties(terms, np.full(len(capped), -np.inf), scenario.room[capped])
    blocks: list[Block] = [
        block_of(scenario, origin, f"origin {scenario.zones[origin.zone]}")
        for origin in scenario.origins
    ]
    constant = sum(origin.terms.constant for origin in scenario.origins if origin.terms) - float(
        at_zero.sum()
    )
    nothing = NetworkBlock("no trips", scenario.layers[0].graph, 0, indices([]), np.zeros(0))
    ends = network.links if len(capped) else []
    names = [f"the capacity of link {ends[i][0]}>{ends[i][1]}" for i in capped]
    return Problem(terms, blocks or [nothing], constant, network.name, coupling=names)


def block_of(scenario: Scenario, origin: Origin, name: str) -> NetworkBlock:
    """With a demand model, the trips are its variables."""
    source, sinks = (
        int(scenario.layout.source[origin.zone]),
        indices(scenario.layout.sink[origin.destinations]),
    )
    listed, graph, own = origin.trips * origin.layer.pce, origin.layer.graph, origin.terms
    if own is None:
        return NetworkBlock(name, graph, source, sinks, listed)
    no_totals, never = (
        Sparse.of(np.zeros(len(sinks) + 1), [], []),
        np.broadcast_to(False, len(sinks)),
    )
    trips = Trips(sinks, own.lower, own.upper, own.cost, no_totals, never, source, 0.0, own.utility)
    return NetworkBlock(name, graph, source, sinks[:0], listed[:0], trips, listed=listed)
