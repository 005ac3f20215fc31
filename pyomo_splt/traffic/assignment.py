"""`assign`: an instance, solved to the planners' relative gap."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, TextIO, Unpack, cast

import numpy as np

from pyomo_splt.cluster.holding import holding_cluster
from pyomo_splt.core import console, values
from pyomo_splt.core.arrays import Sparse, places_of
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.files import PathLike
from pyomo_splt.core.options import DECLARED, Options, suggestion
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.traffic.data.keywords import AssignKeywords, NetworkSource, Traffic
from pyomo_splt.traffic.data.settings import SETTINGS, Settings
from pyomo_splt.traffic.data.sources import Tee
from pyomo_splt.traffic.instances.instance import Instance, with_notes
from pyomo_splt.traffic.instances.problem import as_problem
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.result import Result, record_of


def assign(
    network: NetworkSource,
    demand: Traffic,
    *,
    gap: float = 1e-8,
    warm_start: Result | PathLike | None = None,
    tee: Tee = False,
    **keywords: Unpack[AssignKeywords],
) -> Result:
    """Assign trips to a road network, so that no driver can save cost by changing route.

    Parameters
    ----------
    network : Network, path, frame or networkx graph
        The roads, or anything that `read_network` takes.
    demand : Demand, path, frame, mapping, or list of TrafficClass
        The trips, as `read_demand` takes them; or the classes that share the roads.
    gap : float, default 1e-8
        Stop at this relative gap: the share of the total travel cost that drivers could still
        save by taking their cheapest routes.
    warm_start : Result or path, optional
        An earlier result, or the folder that it was written to, whose flows are the start.
    tee : bool, stream or function, default False
        Print the log, write it to this stream, or give each of its lines to this function.
    objective : {"ue", "so"}, default "ue"
        The users' equilibrium, or the system optimum, which has the least total cost.
    toll_weight, distance_weight : float, optional
        The time that one unit of toll, or of length, is worth. By default a TNTP file's own
        factor, or else none.
    demand_multiplier : float, optional
        A factor on all trips. By default a TNTP file's own, or else 1.
    hard_capacity : float, optional
        Keep every link's flow within this multiple of its capacity.
    drop_unreachable : bool, default False
        Leave out, and report, the pairs that have no route. Otherwise they are refused.
    through_zones : bool, optional
        Whether other trips may pass through a zone's nodes. By default the network decides.
    zone_nodes : {"centroids", "all", "ids"}, default "centroids"
        Where a zone's trips load: at its centroids, at any of its nodes, or at the node with its id.
    turns : path, frame, mapping or False, optional
        Penalties and bans for turns. False sets a GMNS folder's movements aside.
    ban_u_turns : bool, default False
        Ban every turn back along the road just taken.
    listed_turns_only : bool, default False
        At a node that has any listed turn, ban the turns that are not listed.
    delays : mapping of str to str, optional
        A formula for the time of the links whose column ``delay`` has that name.
    demand_model : Gravity, ModeChoice or Elastic, optional
        Lets the trips answer to their costs. By default they are fixed.
    route_choice : Logit, optional
        Spreads each pair's trips over several routes. By default all take the cheapest.

    Other Parameters
    ----------------
    time_limit : float, optional
        Stop after this many seconds.
    iteration_limit : int, optional
        Stop after this many iterations.
    abs_gap : float, default 0
        Also stop when the objective is within this distance of its bound.
    feasibility_tol : float, default 1e-9
        The relative violation allowed in a hard capacity.
    callback : function, optional
        Is called with each row of the history. A true result stops the solve.
    checkpoint : path, optional
        Save progress to this file, and resume from it if it exists.
    checkpoint_interval : float, default 5
        The least seconds between two saves.
    threads : int, default 1
        The threads in this process. 0 uses every core.
    workers : int, default 0
        Start this many local dask workers.
    scheduler : str or distributed.Client, optional
        A running dask cluster to use.
    dashboard_address : str, default "127.0.0.1:8787"
        Where a cluster that ``workers`` starts serves its dashboard.
    cluster_timeout : float, default 10
        The seconds to wait for the scheduler, or for a worker when there is none.
    algorithm, subsolver : str, default "auto"
        The method, and what solves its blocks. The manual's page of options lists them.
    accelerate : bool, optional
        Whether to run the move sweep, which gives high precision.
    gamma1, gamma2, rho0, rho1, rho2, rho3, eta0, sigma0 : float
        The constants of the thesis's trust region.
    line_search_steps : int, default 3
        The trials of the thesis's line search.

    Returns
    -------
    Result
        The flows and times. Its ``status`` is "converged" if the gap was reached. After a limit
        it holds the best flows so far.

    Raises
    ------
    InputError
        If a file or a table is faulty, a pair has no route, or the hard capacities are too small.
    OptionError
        If a keyword is unknown or has a bad value.

    Examples
    --------
    Drivers use the longer way round only once the direct road is as slow.

    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> roads.add_edge("home", "bridge", free_flow_time=6, capacity=2000)
    >>> roads.add_edge("bridge", "work", free_flow_time=6, capacity=2000)
    >>> result = traffic.assign(roads, {("home", "work"): 2000})
    >>> result.status
    'converged'
    >>> result.flow.round().tolist()
    [1085.0, 915.0, 915.0]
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


def writer(tee: Tee) -> Callable[[str], None]:
    """Return the function that sends a line of the log where `tee` asks."""
    if callable(tee):
        return partial(console.send, write=tee)
    if hasattr(tee, "write"):
        return partial(console.show, stream=cast(TextIO, tee))
    if values.switch(tee, "tee"):
        return console.show
    return lambda line: None


def parse_keywords(gap: float, given: Mapping[str, Any]) -> tuple[Settings, Options]:
    """Check the keywords of `assign`, and sort them into the model's settings and the solver's options."""
    keywords = dict(given)
    known = {*SETTINGS, *DECLARED, "gap"} - {"rel_gap"}
    for name in keywords:
        if name not in known:
            raise OptionError(f"unknown option {name!r}{suggestion(name, known)}")
    gap = values.amount(gap, "gap", finite=False)
    settings = Settings(**{name: keywords.pop(name) for name in SETTINGS if name in keywords})
    return settings, Options.parse(keywords | {"rel_gap": gap})


def solve(
    instance: Instance, options: Options, write: Callable[[str], None] | None, guess: Sparse | None
) -> Result:
    """Solve an instance from any first `guess`, and check the answer. `write` takes the lines of the log."""
    with holding_cluster() as hold:
        result = _solve_and_check(instance, options, write, guess)
        if hold.feed is not None:
            hold.feed.end_with(record_of(result).solution)
    return result


def _solve_and_check(
    instance: Instance, options: Options, write: Callable[[str], None] | None, guess: Sparse | None
) -> Result:
    from pyomo_splt.engine import solving  # numba loads only when work begins.
    from pyomo_splt.solvers.protocol import Snapshot

    problem = as_problem(instance)
    if options.has_cluster:
        from pyomo_splt.traffic.analysis.collecting import with_collector

        problem = with_collector(problem, instance)
    solution = solving.solve(problem, options, write, Snapshot(guess), planners_gap=True)
    if solution.status == Status.INFEASIBLE:
        with with_notes(instance.notes):
            raise InputError(f"the hard capacities cannot carry the demand: {solution.message}")
    solution, had_circuits = _without_circuits(instance, problem, solution)
    instance = instance.with_trips(solution.point or ())
    # If circuits were taken out, the engine's gap is that of other flows.
    gap_is_outdated = had_circuits and solution.gap is not None
    return _checked_result(instance, solution, options, gap_is_outdated)


def _without_circuits(
    instance: Instance, problem: Problem, solution: Solution
) -> tuple[Solution, bool]:
    """Return the solution with no flow round circuits, and whether that has changed the engine's totals."""
    from pyomo_splt.traffic.analysis.packed_point import PackedPoint  # These load numba.
    from pyomo_splt.traffic.instances import circuits

    if instance.rule.spreads_trips:  # Efficient routes have no circuits.
        return solution, False
    if isinstance(solution.point, PackedPoint):  # The workers have taken them out.
        return solution, solution.point.had_circuits
    cleared = circuits.without_circuits(problem, solution)
    return cleared, cleared.totals is not solution.totals


def _checked_result(
    instance: Instance, solution: Solution, options: Options, gap_is_outdated: bool
) -> Result:
    """Make the Result. A solution that claims to have converged is called stalled if it fails the last check."""
    from pyomo_splt.traffic.analysis import last_check  # Loads numba.

    converged = solution.status == Status.CONVERGED
    if not (converged or gap_is_outdated):
        return Result(instance, solution)
    route_gap, objection = last_check.examine(instance, solution, options)
    if gap_is_outdated:
        demand_gap = solution.balance.gap if solution.balance else None
        solution.gap = route_gap + (demand_gap or 0.0)
    if not (converged and objection):
        return Result(instance, solution)
    solution.status = Status.STALLED
    solution.message = f"the last check failed: {objection}"
    solution.gap = None
    solution.bound = None
    result = Result(instance, solution)
    result.notes.append(solution.message)
    return result


def solve_from(last: Result | None, instance: Instance, options: Options) -> Result:
    """Solve with no log, starting from any `last` result, whose instance has the same layout and origins."""
    guess = None
    if last is not None:
        record = record_of(last)
        point = Sparse.join(record.solution.point or [])
        guess = carried_over(record.instance, point, instance)
    return solve(instance, options, None, guess)


def carried_over(old: Instance, point: Sparse, new: Instance) -> Sparse:
    """Renumber a point for the graphs of a varied instance, less any flow on the links that it closes."""
    idx = point.idx.astype(int)
    for before, after in zip(old.layers, new.layers, strict=True):
        if new.origins and not np.array_equal(before.arc, after.arc):
            # A block lists its graph's arcs, and after them any trips that vary.
            place = places_of(after.arc, len(new.layout.tail))
            place = np.append(place[before.arc], len(after.arc) + np.arange(len(new.zones)))
            in_layer = np.repeat([o.layer is after for o in new.origins], np.diff(point.ptr))
            idx[in_layer] = place[idx[in_layer]]
    return Sparse.of(*point._replace(idx=idx).only(idx >= 0))
