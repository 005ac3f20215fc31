"""`assign`: an instance, solved to the planners' relative gap."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TextIO, cast

import numpy as np

from pyomo_splt.core import console, values
from pyomo_splt.core.arrays import Sparse, places_of
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.options import DECLARED, Options, suggestion
from pyomo_splt.core.solution import Status
from pyomo_splt.traffic.data.settings import SETTINGS, Settings
from pyomo_splt.traffic.instances.instance import Instance, with_notes
from pyomo_splt.traffic.instances.problem import as_problem
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.result import Result, record_of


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
    `ban_u_turns`, `listed_turns_only`, `delays`, `demand_model` and `route_choice`.
    """
    settings, options = parse_keywords(gap, keywords)
    write = writer(tee)
    instance = Instance(network, demand, settings)
    guess = None
    if isinstance(warm_start, Result):
        guess = stored.as_guess(stored.for_warm_start(record_of(warm_start)), instance)
    elif warm_start is not None:
        guess = stored.as_guess(stored.load(warm_start, "warm_start"), instance)
    write_warnings(write, instance.notes)
    result = solve(instance, options, write, guess)
    write_warnings(write, result.notes[len(instance.notes) :])
    return result


def write_warnings(write: Callable[[str], None], notes: Iterable[str]) -> None:
    for note in notes:
        write(f"warning: {note}")


def writer(tee: bool | Callable[[str], None]) -> Callable[[str], None]:
    if callable(tee):
        return partial(console.send, write=tee)
    if hasattr(tee, "write"):
        return partial(console.show, stream=cast(TextIO, tee))
    return console.show if values.switch(tee, "tee") else lambda line: None


def parse_keywords(gap: float, keywords: dict[str, Any]) -> tuple[Settings, Options]:
    for name in keywords.keys() - {*SETTINGS, *DECLARED} | keywords.keys() & {"rel_gap"}:
        known = {*SETTINGS, *DECLARED, "gap"} - {"rel_gap"}
        raise OptionError(f"unknown option {name!r}{suggestion(name, known)}")
    gap = values.amount(gap, "gap", finite=False)
    settings = Settings(**{name: keywords.pop(name) for name in SETTINGS if name in keywords})
    return settings, Options.parse(keywords | {"rel_gap": gap})


def solve(
    instance: Instance, options: Options, write: Callable[[str], None] | None, guess: Sparse | None
) -> Result:
    from pyomo_splt.engine import solving  # numba loads only when work begins.
    from pyomo_splt.solvers.protocol import Snapshot
    from pyomo_splt.traffic.analysis import last_check
    from pyomo_splt.traffic.instances import circuits

    problem = as_problem(instance)
    solution = solving.solve(problem, options, write, Snapshot(guess), planners_gap=True)
    if solution.status == Status.INFEASIBLE:
        with with_notes(instance.notes):
            raise InputError(f"the hard capacities cannot carry the demand: {solution.message}")
    totals = solution.totals
    if not instance.rule.spreads_trips:  # Efficient routes have no circuits.
        solution = circuits.without_circuits(problem, solution)
    instance = instance.with_trips(solution.point or ())
    converged = solution.status == Status.CONVERGED
    is_outdated = solution.totals is not totals and solution.gap is not None
    if not (converged or is_outdated):
        return Result(instance, solution)
    route_gap, why = last_check.examine(instance, solution, options)
    if is_outdated:  # The engine measured its gap with the circuits.
        solution.gap = route_gap + ((solution.balance and solution.balance.gap) or 0.0)
    if converged and why:
        solution.status = Status.STALLED
        solution.message = f"the last check failed: {why}"
        solution.gap = solution.bound = None
        result = Result(instance, solution)
        result.notes.append(solution.message)
        return result
    return Result(instance, solution)


def solve_from(last: Result | None, instance: Instance, options: Options) -> Result:
    """`last` is of an instance with the same layout and origins."""
    point = Sparse.join(record_of(last).solution.point or []) if last else None
    guess = carried_over(record_of(last).instance, point, instance) if last and point else None
    return solve(instance, options, None, guess)


def carried_over(old: Instance, point: Sparse, new: Instance) -> Sparse:
    """The point on the graphs of a varied instance, less any flow on the links that it closes."""
    idx = point.idx.astype(int)
    for before, after in zip(old.layers, new.layers, strict=True):
        if new.origins and not np.array_equal(before.arc, after.arc):
            place = places_of(after.arc, len(new.layout.tail))
            place = np.append(place[before.arc], len(after.arc) + np.arange(len(new.zones)))
            in_layer = np.repeat([o.layer is after for o in new.origins], np.diff(point.ptr))
            idx[in_layer] = place[idx[in_layer]]
    return Sparse.of(*point._replace(idx=idx).only(idx >= 0))
