"""What an assignment found."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar, cast

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.files import PathLike
from pyomo_splt.core.solution import Iteration, Solution
from pyomo_splt.traffic.analysis import derivatives
from pyomo_splt.traffic.analysis.record import Pricing, SolutionRecord
from pyomo_splt.traffic.analysis.routes import Route, routes, select_link
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.formats import graphs
from pyomo_splt.traffic.formats.table import as_rows
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.pair_costs import solved_costs
from pyomo_splt.traffic.outputs import summaries, tables, writing
from pyomo_splt.traffic.outputs.counts import Validation, validate

Value = TypeVar("Value")


class _Recorded(Generic[Value]):
    """An attribute of a Result, which the Result's record keeps under the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "Result", owner: type | None = None) -> Value:
        if result is None:  # Documentation tools look the attribute up on the class.
            return self
        return cast(Value, getattr(record_of(result), self._name))

    def __set__(self, result: "Result", value: Value) -> None:
        setattr(record_of(result), self._name, value)


class Result:
    """A solved assignment.

    The arrays `flow`, `time`, `cost`, `volume_capacity` and `shadow_price` follow the links of `network`, and
    `class_cost` has one such array for each class. `flow` is in passenger-car equivalents, without preloads.
    `status`, `objective`, `lower_bound`, `relative_gap`, `iterations`, `solve_seconds` and `history` describe the
    solve. `notes` says what was assumed or left out, and `zones` orders the rows and columns of matrices.
    """

    network = _Recorded[Network]()
    zones = _Recorded[list[Id]]()
    flow = _Recorded[Floats]()
    time = _Recorded[Floats]()
    cost = _Recorded[Floats]()
    volume_capacity = _Recorded[Floats]()
    shadow_price = _Recorded[Floats]()
    class_flow = _Recorded[dict[str, Floats]]()
    class_cost = _Recorded[dict[str, Floats]]()
    status = _Recorded[str]()
    objective = _Recorded[float | None]()
    lower_bound = _Recorded[float | None]()
    relative_gap = _Recorded[float | None]()
    iterations = _Recorded[int]()
    solve_seconds = _Recorded[float]()
    history = _Recorded[list[Iteration]]()
    notes = _Recorded[list[str]]()

    def __init__(
        self, instance: Instance, solution: Solution, pricing: Pricing | None = None
    ) -> None:
        self._record = SolutionRecord(instance, solution, pricing)

    def __copy__(self) -> "Result":
        """Copy the record too, so that setting an attribute of the copy leaves this result as it is."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _record=copy.copy(self._record))
        return other

    def gradient(self, of: Any = "total_time") -> dict[str, Any]:
        """Derivatives of "total_time", or of a sum of the link flows with these weights, as drivers reroute.

        Arrays by link stand under "cost", "capacity" and "free_flow_time". Under "trips", each class has a matrix
        over `zones`, for its listed trips.
        """
        return derivatives.gradient(self._record, of)

    def proportionality(self) -> float:
        """How far from proportional: the most that the proportional routes miss a link's flow by."""
        return self._record.proportional.misfit

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return summaries.summary(self._record)

    def totals(self, by: str | None = None) -> dict[str, Any]:
        """Vehicle distance, time and delay on the links: in all, or for each value of the column `by`."""
        return summaries.totals(self._record, by)

    def table(self) -> dict[str, list[Any]]:
        """The columns of links.csv."""
        return tables.link_table(self._record)

    def skims(
        self, traffic_class: str | None = None, *, intrazonal: float = 0.0, of: Sequence[str] = ()
    ) -> dict[str, Floats]:
        """Matrices of cost, time and distance over `zones`, and `of` "toll" or any link column of numbers.

        The cost is the cheapest route's. The others are means over the routes in use, or the cheapest route's for a
        pair with no trips. Under logit all are means, and "logsum" is the cost that travellers perceive.
        A trip within a zone takes the share `intrazonal` of the cheapest trip out of it. The default is none;
        agencies often use 0.5.
        """
        from pyomo_splt.traffic.analysis.mean_skims import mean_skims

        intrazonal = values.optional(values.amount, intrazonal, "intrazonal") or 0.0
        layer = self._record.layer_named(traffic_class)
        return mean_skims(self._record, layer, writing.column_names(of, "of"), intrazonal)

    def demand(self, traffic_class: str | None = None) -> Demand:
        """The class's trips over `zones`: those that were assigned, and the listed ones within a zone."""
        return tables.trip_table(self._record, traffic_class)

    def routes(self) -> Iterator[Route]:
        """The route flows of greatest entropy. A region may have many millions."""
        return routes(self._record)

    def select_link(self, link: Any, *more: Any, match: str = "any") -> dict[str, Any]:
        """The traffic that uses "any" or "all" of these links: its `pairs` and its `flow` on every link.

        `pairs` maps (class, origin, destination) to trips, and `flow` is counted as `self.flow` is.
        `class_flow` has each class's vehicles.
        """
        return select_link(self._record, (link, *more), match)

    def turn_flows(self) -> dict[str, list[Any]]:
        """The columns of turns.csv, with a row for every turn."""
        return tables.turn_table(self._record)

    def compare_counts(self, counts: Any, by: str | None = None) -> Validation:
        """How the vehicles fit the counts of a table, or of a mapping {link: count}; also `by` a link column."""
        by = values.optional(values.label, by, "by")
        return validate(self.network, self.class_flow, counts, by)

    def to_networkx(self) -> Any:
        """A MultiDiGraph whose edges carry the links' inputs and results."""
        return graphs.to_graph(self.network, as_rows(self.table()))

    def write(
        self,
        folder: PathLike,
        *,
        skims: str | None = None,
        routes: bool = False,
        select_link: Sequence[Any] | int = (),
        geojson: bool = False,
        tntp: bool = False,
        report: bool = False,
        select_any: Sequence[Sequence[Any]] = (),
        select_all: Sequence[Sequence[Any]] = (),
        turn_flows: bool = False,
        counts: Any = None,
        geopackage: bool = False,
        parquet: bool = False,
        demand: str | None = None,
        intrazonal: float = 0.0,
        by: str | None = None,
        select_matrices: bool = False,
        subarea: Any = None,
        capacity_value: bool = False,
        skim_columns: Sequence[str] = (),
    ) -> None:
        """Write links.csv, summary.json, state.npz and what is asked for. `skims` and `demand` are "omx" or "csv".

        Each of `select_link` is one selection, and so is each list of links in `select_any` and `select_all`;
        `select_matrices` adds their trips as OMX. Totals and counts are also given `by` a column of the links.
        `subarea` is a list or a table of links, or a polygon, whose network and trips go into a folder of that name.
        `capacity_value` adds the total time that one more unit of each link's capacity would save.
        `skim_columns` are further skims, as `skims` takes them.
        """
        single = writing.single_links(select_link)
        select_any = writing.link_sets(select_any, "select_any")
        select_all = writing.link_sets(select_all, "select_all")
        skim_columns = writing.column_names(skim_columns, "skim_columns")
        by = values.optional(values.label, by, "by")
        wanted = writing.Wanted(
            skims,
            routes,
            single,
            geojson,
            tntp,
            report,
            select_any,
            select_all,
            turn_flows,
            counts,
            geopackage,
            parquet,
            demand,
            intrazonal,
            by,
            select_matrices,
            subarea,
            capacity_value,
            skim_columns,
        )
        wanted.check(self.network, self._record.instance.class_names)
        writing.write(self._record, folder, wanted)


def record_of(result: Result) -> SolutionRecord:
    """Return the record behind a result. It is for the package's own use, and is not public."""
    return result._record


solved_costs.register(Result, record_of)


def superseded(result: Result, note: str) -> Result:
    """Return a copy of a result that says it is no longer its model's solution. The note says why."""
    stale = copy.copy(result)
    stale.status = "superseded"
    stale.notes = [*result.notes, note]
    return stale
