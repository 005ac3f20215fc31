"""Trips from counts, with routes in equilibrium.

With v the counted flows, c their counts and p the prior, the trips q minimise

    ½ Σ (v − c)² / (c + 10)  +  prior_weight × Σ (q·log(q/p) − q + p).

The first sum is about half the squared GEH. The variables are √p·log(q/p), in which the second sum is nearly a
sphere, and trips stay positive.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats, dot, offsets
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.files import PathLike, reporting_failure, staged, write_json
from pyomo_splt.traffic.assignment import parse_keywords, solve_from, write_warnings, writer
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.formats import counts as count_files
from pyomo_splt.traffic.formats.table import write_columns
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.outputs.counts import Validation
from pyomo_splt.traffic.result import Result, record_of

_SMALL_COUNT = 10.0  # Keeps a count of zero from weighing infinitely.
_MOST_GROWTH = 10.0  # Of log(q/p).
_BANDS = 12
_LEAN = 1e-3  # Of the median link's time.


@dataclass(frozen=True, eq=False)
class Estimate:
    """`prior` and `result` are the equilibria of the trips before and after, and the two fits are theirs."""

    prior: Result
    result: Result
    fit_before: Validation
    fit_after: Validation
    prior_weight: float
    solves: int

    def demand(self, traffic_class: str | None = None) -> Demand:
        return self.result.demand(traffic_class)

    def trip_lengths(self) -> dict[str, list[float]]:
        """The trips before and after, in bands of their cost at the prior's equilibrium."""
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
        """The contents of estimate.json. Both mean costs are at the prior's equilibrium."""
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
        """The new trips as "csv" or "omx" beside their equilibrium, the fit and the trip lengths."""
        fit = self.fit_after.table() | {"flow_before": self.fit_before.flow.tolist()}
        with reporting_failure(folder), staged(folder, "summary.json", "estimate.json") as scratch:
            self.result.write(scratch, demand=demand)
            write_columns(scratch / "counts.csv", fit)
            write_columns(scratch / "trip_lengths.csv", self.trip_lengths())
            write_json(scratch / "estimate.json", self.summary())


def _trips(instance: Instance) -> Floats:
    return np.concatenate([origin.trips for origin in instance.origins])


def estimate_demand(
    network: Any,
    prior: Any,
    counts: Any,
    *,
    prior_weight: float = 0.05,
    steps: int = 40,
    gap: float = 1e-9,
    tee: bool | Callable[[str], None] = False,
    **keywords: Any,
) -> Estimate:
    """Adjust the prior's trips so that their equilibrium fits the counts, in at most so many `steps`.

    A larger `prior_weight` keeps the trips nearer the prior; at 1, a pair's prior weighs as a count of its size
    would. Pairs with no trips in the prior get none. Other keywords are those of `assign`, but a `time_limit` is
    for the whole estimate.
    """
    from scipy.optimize import minimize  # SciPy is slow to import.

    prior_weight = values.amount(prior_weight, "prior_weight")
    steps = values.whole_number(steps, "steps", least=1)
    settings, options = parse_keywords(gap, keywords)
    budget = Budget(options.time_limit)
    base = Instance(network, prior, settings)
    write = writer(tee)
    found = count_files.read(counts, base.network, base.class_names, [])
    _check(base, options.checkpoint)
    write_warnings(write, base.notes)
    count = np.array([count.vehicles for count in found])
    listed = _trips(base)
    link, owner = np.array([(i, k) for k, count in enumerate(found) for i in count.links]).T
    # By class and counted link: the vehicles that are counted for each unit of flow.
    seen = np.array(
        [[(count.traffic_class in ("", c.name)) / c.pce for count in found] for c in base.layers]
    )[:, owner]
    alike = (seen == seen[0]).all()
    preload = (
        base.network.preload[link] * np.array([not count.traffic_class for count in found])[owner]
    )
    scale, cuts = np.sqrt(listed), offsets([len(origin.trips) for origin in base.origins])[1:-1]
    first = last = solve_from(None, base, budget.limiting(options))
    final_solve = first.solve_seconds  # The time to keep for the last equilibrium.
    best = (np.inf, first)
    solves = 1
    leaning = _leaning_to_counts(base, found)

    def misfit(z: Floats) -> tuple[float, Floats]:
        nonlocal last, best, solves
        if budget.left <= final_solve:
            raise StopIteration
        growth = np.minimum(z / scale, _MOST_GROWTH)
        q = listed * np.exp(growth)
        trial = leaning.varied(None, {}, np.split(q, cuts))
        last = solve_from(last, trial, budget.limiting(options))
        solves += 1
        if last.status != "converged":
            raise StopIteration
        counted = (
            seen[0] * last.flow[link]
            if alike
            else (seen * record_of(last).pce_by_class()[:, link]).sum(axis=0)
        )
        miss = np.bincount(owner, counted + preload) - count
        value = 0.5 * dot(miss, miss / (count + _SMALL_COUNT)) + prior_weight * float(
            (q * (growth - 1) + listed).sum()
        )
        write(f"{solves:>5} {value:>21.15g}")
        best = (value, last) if value < best[0] else best
        pull = (miss / (count + _SMALL_COUNT))[owner]
        weights = np.array([np.bincount(link, pull * count, len(last.flow) + 1) for count in seen])
        adjoint = record_of(last).sensitivity.adjoint(
            weights[0] if alike else weights, np.zeros(len(last.flow)), 1e-5
        )
        return value, q * (
            np.concatenate(record_of(last).sensitivity.in_trips(adjoint)) + prior_weight * growth
        ) / scale

    notes = (
        []
        if alike
        else [
            "the classes count differently, so the estimate takes their proportional split of each link"
        ]
    )
    try:
        minimize(
            misfit,
            np.zeros(len(listed)),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": steps},
        )
    except (StopIteration, KeyboardInterrupt):
        notes.append("the estimate was cut short, and has the best trips until then")
    trips = [origin.trips for origin in record_of(best[1]).instance.origins]
    result = solve_from(best[1], base.varied(None, {}, trips), budget.limiting(options))
    result.notes += notes
    fits = first.compare_counts(counts), result.compare_counts(counts)
    return Estimate(first, result, *fits, prior_weight, solves + 1)


def _leaning_to_counts(base: Instance, counts: list[count_files.Count]) -> Instance:
    """Where routes of constant time tie, any split is an equilibrium, and no trips could mend the wrong one.

    So during the search a counted link of constant time gets a slight slope, which leaves its time at the count.
    """
    n = base.network
    time = base.delays.time(np.zeros(len(base.network.tail)))
    constant = ~base.delays.congestible & (n.delay == "bpr") & np.isfinite(time) & (time > 0)
    columns = {
        name: getattr(n, name).copy() for name in ("free_flow_time", "alpha", "beta", "capacity")
    }
    usual = float(np.median(time[np.isfinite(time)]))
    for on_constant in (
        count for count in counts if len(count.links) == 1 and constant[count.links[0]]
    ):
        a = on_constant.links[0]
        flow = on_constant.vehicles * base.layers[0].pce + _SMALL_COUNT
        rise = min(_LEAN * usual, 0.5 * time[a])
        for column, value in zip(
            columns.values(), (time[a] - rise, rise / (time[a] - rise), 1.0, flow), strict=True
        ):
            column[a] = value
    return base if len(base.capped) else base.varied(None, columns, None)


def _check(base: Instance, checkpoint: str | None) -> None:
    if base.has_models or checkpoint:
        raise OptionError(f"an estimate takes no {'checkpoint' if checkpoint else 'demand model'}")
    if not base.origins:
        raise InputError("the prior has no trips to adjust")
