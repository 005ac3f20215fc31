"""Trips from counts, with routes in equilibrium.

With v the counted flows, c their counts and p the prior, the trips q minimise

    ½ Σ (v − c)² / (c + 10)  +  prior_weight × Σ (q·log(q/p) − q + p).

The first sum is about half the squared GEH. The variables are √p·log(q/p), in which the second sum is nearly a
sphere, and trips stay positive.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from pyomo_splt.core import progress, values
from pyomo_splt.core.arrays import Floats, dot, offsets
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.files import PathLike, reporting_failure, staged, write_json
from pyomo_splt.core.options import Options
from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.assignment import parse_keywords, solve_from, write_warnings, writer
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.keywords import AssignKeywords, NetworkSource, Traffic
from pyomo_splt.traffic.data.sources import CountsSource, Tee
from pyomo_splt.traffic.formats import counts as count_files
from pyomo_splt.traffic.formats.table import write_columns
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.outputs.counts import Validation
from pyomo_splt.traffic.result import Result, record_of

_SMALL_COUNT = 10.0  # Keeps a count of zero from weighing infinitely.
_MOST_GROWTH = 10.0  # The limit on log(q/p).
_BANDS = 12
_LEAN = 1e-3  # The rise given to a constant time, as a share of the median link's time.


@dataclass(frozen=True, eq=False)
class Estimate:
    """Trips that were adjusted to counts, as `estimate_demand` returns them. Print it for a table.

    Attributes
    ----------
    prior, result : Result
        The equilibria of the trips before and after.
    fit_before, fit_after : Validation
        How those two equilibria fit the counts.
    prior_weight : float
        The weight that the prior was given.
    solves : int
        The number of equilibria that were solved.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
    >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
    >>> prior = {("home", "work"): 1000}
    >>> estimate = traffic.estimate_demand(roads, prior, {("home", "bridge"): 1300})
    >>> estimate.fit_before.geh.round().tolist(), estimate.fit_after.geh.round().tolist()
    ([9.0], [0.0])
    """

    prior: Result
    result: Result
    fit_before: Validation
    fit_after: Validation
    prior_weight: float
    solves: int

    def demand(self, traffic_class: str | None = None) -> Demand:
        """Return the estimated trips.

        Parameters
        ----------
        traffic_class : str, optional
            The class's name. It may be left out if there is only one class.

        Returns
        -------
        Demand
            The class's trips, which `assign` takes.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> prior = {("home", "work"): 1000}
        >>> estimate = traffic.estimate_demand(roads, prior, {("home", "bridge"): 1300})
        >>> estimate.demand().trips.round().tolist()
        [1284.0]
        """
        return self.result.demand(traffic_class)

    def trip_lengths(self) -> dict[str, list[float]]:
        """Count the trips before and after, in bands of their cost at the prior's equilibrium.

        Returns
        -------
        dict of str to list
            Each band's limits under "from" and "to", and its trips under "before" and "after".

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> prior = {("home", "work"): 1000}
        >>> estimate = traffic.estimate_demand(roads, prior, {("home", "bridge"): 1300})
        >>> round(estimate.trip_lengths()["after"][-1])
        1284
        """
        cost = record_of(self.prior).pair_costs()
        ends = np.linspace(0.0, cost.max() or 1.0, _BANDS + 1)
        before, after = (
            np.histogram(cost, ends, weights=_trips(record_of(result).instance))[0]
            for result in (self.prior, self.result)
        )
        return {
            "from": ends[:-1].tolist(),
            "to": ends[1:].tolist(),
            "before": before.tolist(),
            "after": after.tolist(),
        }

    def summary(self) -> dict[str, Any]:
        """Gather the figures of the trips before and after.

        Returns
        -------
        dict
            The contents of estimate.json. "before" and "after" each have the "trips", their "mean_cost" and
            "mean_distance", and the fit of the "counts". Both mean costs are at the prior's equilibrium.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> prior = {("home", "work"): 1000}
        >>> estimate = traffic.estimate_demand(roads, prior, {("home", "bridge"): 1300})
        >>> round(estimate.summary()["before"]["trips"])
        1000
        """
        cost = record_of(self.prior).pair_costs()
        sides = {}
        for name, run, fit in (
            ("before", self.prior, self.fit_before),
            ("after", self.result, self.fit_after),
        ):
            trips = _trips(record_of(run).instance)
            sides[name] = {
                "trips": float(trips.sum()),
                "mean_cost": dot(trips, cost) / float(trips.sum()),
                "mean_distance": run.totals()["vehicle_distance"] / float(trips.sum()),
                "counts": fit.summary(),
            }
        return {
            "format_version": 1,
            "prior_weight": self.prior_weight,
            "solves": self.solves,
            **sides,
        }

    def __str__(self) -> str:
        whole = self.summary()
        lines = [f"{'':<20}{'before':>14}{'after':>14}"]
        sides = [whole[name] | whole[name]["counts"] for name in ("before", "after")]
        for name in ("trips", "mean_cost", "mean_distance", "percent_rmse", "share_geh_under_5"):
            lines.append(f"{name:<20}" + "".join(f"{side[name] or 0.0:>14.6g}" for side in sides))
        return "\n".join([*lines, f"prior weight {self.prior_weight:g}, {self.solves} equilibria"])

    def write(self, folder: PathLike, demand: str = "csv") -> None:
        """Write the new trips and their equilibrium, with counts.csv, trip_lengths.csv and estimate.json.

        Parameters
        ----------
        folder : path
            Where to write. It is made if it does not exist.
        demand : {"csv", "omx"}, default "csv"
            The format of the trips.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> prior = {("home", "work"): 1000}
        >>> estimate = traffic.estimate_demand(roads, prior, {("home", "bridge"): 1300})
        >>> estimate.write("estimated")
        """
        fit = self.fit_after.table() | {"flow_before": self.fit_before.flow.tolist()}
        with reporting_failure(folder), staged(folder, "summary.json", "estimate.json") as scratch:
            self.result.write(scratch, demand=demand)
            write_columns(scratch / "counts.csv", fit)
            write_columns(scratch / "trip_lengths.csv", self.trip_lengths())
            write_json(scratch / "estimate.json", self.summary())


def _trips(instance: Instance) -> Floats:
    return np.concatenate([origin.trips for origin in instance.origins])


def estimate_demand(
    network: NetworkSource,
    prior: Traffic,
    counts: CountsSource,
    *,
    prior_weight: float = 0.05,
    steps: int = 40,
    gap: float = 1e-9,
    tee: Tee = False,
    **keywords: Unpack[AssignKeywords],
) -> Estimate:
    """Adjust an old matrix of trips so that its equilibrium fits traffic counts.

    Parameters
    ----------
    network : Network, path, frame or networkx graph
        The roads, as `assign` takes them.
    prior : Demand, path, frame, mapping, or list of TrafficClass
        The trips to start from. A pair that has none here gets none.
    counts : path, frame or mapping
        A table of traffic counts, or a mapping from each counted link to its vehicles.
    prior_weight : float, default 0.05
        A larger weight keeps the trips nearer the prior. At 1, a pair's prior weighs as a count of its size would.
    steps : int, default 40
        The most steps of the search. Each solves at least one equilibrium.
    gap : float, default 1e-9
        The relative gap of each equilibrium.
    tee : bool, stream or function, default False
        Where to send the log, as for `assign`.
    **keywords
        Those of `assign`, except ``checkpoint`` and ``demand_model``. A ``time_limit`` is for the whole estimate.

    Returns
    -------
    Estimate
        The new trips, their equilibrium, and the fit before and after.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
    >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
    >>> prior = {("home", "work"): 1000}
    >>> estimate = traffic.estimate_demand(roads, prior, {("home", "bridge"): 1300})
    >>> round(float(estimate.demand().trips.sum()))
    1284
    """
    prior_weight = values.amount(prior_weight, "prior_weight")
    steps = values.whole_number(steps, "steps", least=1)
    settings, options = parse_keywords(gap, keywords)
    budget = Budget(options.time_limit)
    base = Instance(network, prior, settings)
    write = writer(tee)
    found = count_files.read(counts, base.network, base.class_names, [])
    _check(base, options.checkpoint)
    write_warnings(write, base.notes)

    first = solve_from(None, base, budget.limiting(options))
    search = _Search(base, first, found, prior_weight, options, budget, write)
    notes = search.run(steps)
    trips = [origin.trips for origin in record_of(search.best).instance.origins]
    result = solve_from(search.best, base.varied(None, {}, trips), budget.limiting(options))
    result.notes += notes
    fit_before = first.compare_counts(counts)
    fit_after = result.compare_counts(counts)
    return Estimate(first, result, fit_before, fit_after, prior_weight, search.solves + 1)


class _CountedFlows:
    """The counted flows v, as a linear function of the classes' link flows.

    A count may sum several links, so the arrays have an entry for each link of each count.
    """

    def __init__(self, base: Instance, counts: list[count_files.Count]) -> None:
        entries = [(link, k) for k, count in enumerate(counts) for link in count.links]
        self._link, self._count = np.array(entries).T
        # By class and entry: the vehicles that are counted for each passenger-car equivalent.
        self._seen = np.zeros((len(base.layers), len(entries)))
        for row, layer in zip(self._seen, base.layers, strict=True):
            includes = np.array([count.traffic_class in ("", layer.name) for count in counts])
            row[includes[self._count]] = 1 / layer.pce
        self.classes_alike = bool((self._seen == self._seen[0]).all())
        of_all_classes = np.array([not count.traffic_class for count in counts])
        self._preload = np.where(of_all_classes[self._count], base.network.preload[self._link], 0.0)

    def at(self, record: SolutionRecord) -> Floats:
        """Return the vehicles that each count would find in this solution."""
        if self.classes_alike:
            vehicles = self._seen[0] * record.flow[self._link]
        else:
            vehicles = (self._seen * record.pce_by_class()[:, self._link]).sum(axis=0)
        return np.bincount(self._count, vehicles + self._preload)

    def link_slopes(self, by_count: Floats, link_count: int) -> Floats:
        """Turn a function's slopes in v into its slopes in the link flows, with a row by class if classes differ."""
        by_entry = by_count[self._count]
        total_count = link_count + 1  # The last total is the time spent in turns.
        rows = [np.bincount(self._link, by_entry * seen, total_count) for seen in self._seen]
        return rows[0] if self.classes_alike else np.array(rows)


class _Search:
    """The minimisation over the trips, in which each trial solves an equilibrium. `first` is the prior's."""

    def __init__(
        self,
        base: Instance,
        first: Result,
        counts: list[count_files.Count],
        prior_weight: float,
        options: Options,
        budget: Budget,
        write: Callable[[str], None],
    ) -> None:
        self._instance = _leaning_to_counts(base, counts)
        self._counted = _CountedFlows(base, counts)
        self._counts = np.array([count.vehicles for count in counts])
        self._prior = _trips(base)
        self._prior_weight = prior_weight
        self._origin_starts = offsets([len(origin.trips) for origin in base.origins])[1:-1]
        self._options = options
        self._budget = budget
        self._bar = progress.Bar("assignments")
        self._write = self._bar.above(write)
        self._reserve = first.solve_seconds  # The time to keep for the final equilibrium.
        self._last = first
        self._least_value = np.inf
        self.best = first
        self.solves = 1

    def run(self, steps: int) -> list[str]:
        """Search for at most so many steps, and leave the best equilibrium in `best`. Returns notes."""
        from scipy.optimize import minimize  # SciPy is slow to import.

        notes = []
        if not self._counted.classes_alike:
            notes.append(
                "the classes count differently, so the estimate takes their proportional split of each link"
            )
        start = np.zeros(len(self._prior))
        try:
            with self._bar:
                minimize(
                    self._misfit, start, jac=True, method="L-BFGS-B", options={"maxiter": steps}
                )
        except (StopIteration, KeyboardInterrupt):
            notes.append("the estimate was cut short, and has the best trips until then")
        return notes

    def _misfit(self, variables: Floats) -> tuple[float, Floats]:
        """Return the objective and its gradient at these values of √p·log(q/p)."""
        scale = np.sqrt(self._prior)
        growth = np.minimum(variables / scale, _MOST_GROWTH)
        trips = self._prior * np.exp(growth)
        record = self._equilibrium(trips)

        miss = self._counted.at(record) - self._counts
        weighted_miss = miss / (self._counts + _SMALL_COUNT)
        from_prior = float((trips * (growth - 1) + self._prior).sum())
        value = 0.5 * dot(miss, weighted_miss) + self._prior_weight * from_prior
        self._write(f"{self.solves:>5} {value:>21.15g}")
        self._bar.show(self.solves, f"misfit {value:.6g}")
        if value < self._least_value:
            self._least_value = value
            self.best = self._last

        link_count = len(record.flow)
        by_flow = self._counted.link_slopes(weighted_miss, link_count)
        adjoint = record.sensitivity.adjoint(by_flow, np.zeros(link_count), accuracy=1e-5)
        by_trips = np.concatenate(record.sensitivity.in_trips(adjoint))
        return value, trips * (by_trips + self._prior_weight * growth) / scale

    def _equilibrium(self, trips: Floats) -> SolutionRecord:
        """Solve for these trips, starting from the last trial. Raises StopIteration if the search must end."""
        if self._budget.left <= self._reserve:
            raise StopIteration
        trial = self._instance.varied(None, {}, np.split(trips, self._origin_starts))
        self._last = solve_from(self._last, trial, self._budget.limiting(self._options))
        self.solves += 1
        if self._last.status != "converged":
            raise StopIteration
        return record_of(self._last)


def _leaning_to_counts(base: Instance, counts: list[count_files.Count]) -> Instance:
    """Give each counted link of constant time a slight slope, which leaves its time unchanged at the count.

    Where routes of constant time tie, any split is an equilibrium, and no trips could mend the wrong one.
    """
    if len(base.capped):
        return base
    network = base.network
    time = base.delays.time(np.zeros(len(network.tail)))
    constant = ~base.delays.congestible & (network.delay == "bpr") & np.isfinite(time) & (time > 0)
    names = "free_flow_time", "alpha", "beta", "capacity"
    columns = {name: getattr(network, name).copy() for name in names}
    usual_time = float(np.median(time[np.isfinite(time)]))
    for count in counts:
        if len(count.links) != 1 or not constant[count.links[0]]:
            continue
        link = count.links[0]
        rise = min(_LEAN * usual_time, 0.5 * time[link])
        columns["free_flow_time"][link] = time[link] - rise
        columns["alpha"][link] = rise / (time[link] - rise)
        columns["beta"][link] = 1.0
        columns["capacity"][link] = count.vehicles * base.layers[0].pce + _SMALL_COUNT
    return base.varied(None, columns, None)


def _check(base: Instance, checkpoint: str | None) -> None:
    """Refuse the inputs that no estimate can be made from."""
    if base.has_models or checkpoint:
        raise OptionError(f"an estimate takes no {'checkpoint' if checkpoint else 'demand model'}")
    if not base.origins:
        raise InputError("the prior has no trips to adjust")
