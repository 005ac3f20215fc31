"""What an assignment found."""

import copy
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

from numpy.typing import ArrayLike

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
from pyomo_splt.traffic.data.sources import CountsSource, LinkName
from pyomo_splt.traffic.formats import graphs
from pyomo_splt.traffic.formats.table import as_rows
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.pair_costs import solved_costs
from pyomo_splt.traffic.outputs import summaries, tables, writing
from pyomo_splt.traffic.outputs.counts import Validation, validate
from pyomo_splt.traffic.outputs.subarea import SubareaSource

if TYPE_CHECKING:
    import networkx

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
    """A solved assignment, as `assign` returns it. It can be pickled.

    Every array follows the links of ``network``.

    Attributes
    ----------
    network : Network
        A copy of the network that was solved.
    zones : list
        The zones, in the order of the rows and columns of every matrix.
    flow : ndarray
        Each link's flow in passenger-car equivalents, without its preload.
    time : ndarray
        Each link's travel time at that flow.
    cost : ndarray
        Each link's cost to the first class: its time, and its weighted toll and length.
    volume_capacity : ndarray
        Each link's flow and preload, divided by its capacity.
    shadow_price : ndarray
        The further toll on each link that would keep drivers within the hard capacities, or within the rows
        of a Pyomo model.
    class_flow : dict of str to ndarray
        Each class's vehicles. Classes that tie on cost share the links in proportion.
    class_cost : dict of str to ndarray
        Each class's costs.
    status : str
        "converged" if the gap was reached, and otherwise why the solve stopped.
    objective, lower_bound : float or None
        The objective at these flows, and a bound below its least value. None means unknown.
    relative_gap : float or None
        The share of the total travel cost that drivers could still save by changing route.
    iterations : int
        The iterations that the solve took.
    solve_seconds : float
        The time that the solve took.
    history : list
        A row for each iteration, with its objective, bound and gap.
    notes : list of str
        What was assumed or left out.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
    >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
    >>> result = traffic.assign(roads, {("home", "work"): 1000})
    >>> result.status
    'converged'
    >>> result.flow.round().tolist(), result.time.round(1).tolist()
    ([1000.0, 1000.0], [11.5, 4.6])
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

    def gradient(self, of: str | ArrayLike = "total_time") -> dict[str, Any]:
        """Find the derivatives of a figure of the equilibrium, allowing for drivers who reroute.

        Parameters
        ----------
        of : "total_time" or array_like, default "total_time"
            The total travel time, or the sum of the link flows with these weights.

        Returns
        -------
        dict
            "cost", "capacity" and "free_flow_time" each have the derivatives in that figure of every link.
            "trips" has a matrix over ``zones`` for each class, with the derivatives in its listed trips.

        Raises
        ------
        ModelError
            If the solve did not converge, a hard capacity binds, or a Pyomo model's own rows, curved terms or
            trips shaped the flows.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> result.gradient()["capacity"].round(2).tolist()
        [-6.0, -2.4]
        """
        return derivatives.gradient(self._record, of)

    def proportionality(self) -> float:
        """Measure how well the proportional routes reproduce the link flows.

        Routes, turns and selected links all come from the proportional routes.

        Returns
        -------
        float
            The most that those routes miss any link's flow by. A smaller ``gap`` lowers it.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> round(result.proportionality(), 6)
        0.0
        """
        return self._record.proportional.misfit

    def summary(self) -> dict[str, Any]:
        """Gather the figures for the whole network.

        Returns
        -------
        dict
            The contents of summary.json, such as "status", "trips", "total_time" and "toll_revenue".

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> round(result.summary()["total_time"])
        16100
        """
        return summaries.summary(self._record)

    def totals(self, by: str | None = None) -> dict[str, Any]:
        """Add up the vehicles' distance, time and delay on the links.

        Parameters
        ----------
        by : str, optional
            A column of the links, such as their type, by whose values to group them.

        Returns
        -------
        dict
            "vehicle_distance", "vehicle_time" and "vehicle_delay"; or with ``by``, such a dict for each value.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> round(result.totals()["vehicle_distance"])
        10000
        """
        return summaries.totals(self._record, by)

    def table(self) -> dict[str, list[Any]]:
        """List each link's results.

        Returns
        -------
        dict of str to list
            The columns of links.csv, which ``pandas.DataFrame`` takes as they are.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> list(result.table())
        ['from', 'to', 'flow', 'cost', 'time', 'volume_capacity', 'link_id']
        """
        return tables.link_table(self._record)

    def skims(
        self, traffic_class: str | None = None, *, intrazonal: float = 0.0, of: Sequence[str] = ()
    ) -> dict[str, Floats]:
        """Find the cost, time and distance between every two zones.

        The cost is the cheapest route's. The others are means over the routes in use, or the cheapest route's for
        a pair with no trips. Under logit all are means.

        Parameters
        ----------
        traffic_class : str, optional
            The class's name. It may be left out if there is only one class.
        intrazonal : float, default 0
            A trip within a zone takes this share of the cheapest trip out of it. Agencies often use 0.5.
        of : sequence of str, optional
            Further measures: "toll", or any link column of numbers.

        Returns
        -------
        dict of str to ndarray
            Matrices over ``zones``: "cost", "time", "distance" and each name in ``of``. Under logit, "logsum" is
            the cost that travellers perceive. A pair with no route has infinity.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> home, work = result.zones.index("home"), result.zones.index("work")
        >>> round(float(result.skims()["time"][home, work]), 1)
        16.1
        """
        from pyomo_splt.traffic.analysis.mean_skims import mean_skims

        intrazonal = values.optional(values.amount, intrazonal, "intrazonal") or 0.0
        layer = self._record.layer_named(traffic_class)
        return mean_skims(self._record, layer, writing.column_names(of, "of"), intrazonal)

    def demand(self, traffic_class: str | None = None) -> Demand:
        """Return the trips that were assigned, and the listed ones within a zone.

        Parameters
        ----------
        traffic_class : str, optional
            The class's name. It may be left out if there is only one class.

        Returns
        -------
        Demand
            The class's trips over ``zones``. With a demand model, they are those that the model chose.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> result.demand().trips.tolist()
        [1000.0]
        """
        return tables.trip_table(self._record, traffic_class)

    def routes(self) -> Iterator[Route]:
        """List the routes in use, with the route flows of greatest entropy.

        Returns
        -------
        iterator of Route
            One route at a time, since a region may have many millions. Each has ``traffic_class``, ``origin``,
            ``destination``, ``links``, ``flow`` and ``cost``.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> [(route.links, round(route.flow)) for route in result.routes()]
        [([0, 1], 1000)]
        """
        return routes(self._record)

    def select_link(self, link: LinkName, *more: LinkName, match: str = "any") -> dict[str, Any]:
        """Find the traffic that uses certain links: who it is, and where else it goes.

        Parameters
        ----------
        link : id, (from, to) or "from>to"
            A link to select.
        *more : id, (from, to) or "from>to"
            Further links.
        match : {"any", "all"}, default "any"
            Whether a route must use one of the links, or every one.

        Returns
        -------
        dict
            "pairs" maps (class, origin, destination) to the selected trips. "flow" has their flow on every link,
            in passenger-car equivalents, and "class_flow" each class's vehicles.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> result.select_link(("bridge", "work"))["flow"].round().tolist()
        [1000.0, 1000.0]
        """
        return select_link(self._record, (link, *more), match)

    def turn_flows(self) -> dict[str, list[Any]]:
        """List the flow from each link onto each link that follows it.

        Returns
        -------
        dict of str to list
            The columns of turns.csv, with a row for every turn.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> turns = result.turn_flows()
        >>> turns["via"], round(turns["flow"][0])
        (['bridge'], 1000)
        """
        return tables.turn_table(self._record)

    def compare_counts(self, counts: CountsSource, by: str | None = None) -> Validation:
        """Measure how well the assigned vehicles fit traffic counts.

        Parameters
        ----------
        counts : path, frame or mapping
            A table of traffic counts, or a mapping from each counted link to its vehicles.
        by : str, optional
            A column of the links, for each of whose values the fit is also given.

        Returns
        -------
        Validation
            Each count beside its flow. Print it for a table of the fit.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> result.compare_counts({("home", "bridge"): 900}).geh.round(1).tolist()
        [3.2]
        """
        by = values.optional(values.label, by, "by")
        return validate(self.network, self.class_flow, counts, by)

    def to_networkx(self) -> "networkx.MultiDiGraph":
        """Return the network as a graph, with the results on its edges.

        Returns
        -------
        networkx.MultiDiGraph
            An edge for each link, which carries the link's inputs and its row of ``table()``.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> [round(flow) for _, _, flow in result.to_networkx().edges(data="flow")]
        [1000, 1000]
        """
        return graphs.to_graph(self.network, as_rows(self.table()))

    def write(
        self,
        folder: PathLike,
        *,
        skims: str | None = None,
        routes: bool = False,
        select_link: Sequence[LinkName] | LinkName = (),
        geojson: bool = False,
        tntp: bool = False,
        report: bool = False,
        select_any: Sequence[Sequence[LinkName]] = (),
        select_all: Sequence[Sequence[LinkName]] = (),
        turn_flows: bool = False,
        counts: CountsSource | None = None,
        geopackage: bool = False,
        parquet: bool = False,
        demand: str | None = None,
        intrazonal: float = 0.0,
        by: str | None = None,
        select_matrices: bool = False,
        subarea: SubareaSource | None = None,
        capacity_value: bool = False,
        skim_columns: Sequence[str] = (),
    ) -> None:
        """Write links.csv, summary.json, state.npz and any further files that are asked for.

        A write that fails leaves the folder as it was.

        Parameters
        ----------
        folder : path
            Where to write. It is made if it does not exist.
        skims : {"omx", "csv"}, optional
            Write each class's skims in this format.
        routes : bool, default False
            Write routes.csv.
        select_link : link name or list, optional
            Write the traffic that uses each of these links.
        geojson : bool, default False
            Write links.geojson. The network needs coordinates.
        tntp : bool, default False
            Write flows.tntp.
        report : bool, default False
            Write report.html, an offline page with a map.
        select_any, select_all : list of lists, optional
            For each list, write the traffic that uses any, or all, of its links.
        turn_flows : bool, default False
            Write turns.csv.
        counts : path, frame or mapping, optional
            Write the fit to these traffic counts, as counts.csv and counts.svg.
        geopackage, parquet : bool, default False
            Write links.gpkg, or links.parquet.
        demand : {"omx", "csv"}, optional
            Write the assigned trips in this format.
        intrazonal : float, default 0
            In the skims, a trip within a zone takes this share of the cheapest trip out of it.
        by : str, optional
            A column of the links, by which the totals and the counts are also given.
        select_matrices : bool, default False
            Write each selection's trips to select_link.omx.
        subarea : list, path, frame or shapely polygon, optional
            Write this part of the network, and the trips on it, into the folder "subarea".
        capacity_value : bool, default False
            Add to links.csv the total time that one more unit of each link's capacity would save.
        skim_columns : sequence of str, optional
            Further skims: "toll", or any link column of numbers.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> result.write("out", skims="csv")
        >>> import os
        >>> sorted(os.listdir("out"))
        ['links.csv', 'skims.csv', 'state.npz', 'summary.json']
        """
        wanted = writing.Wanted(
            select_link=writing.single_links(select_link),
            select_any=writing.link_sets(select_any, "select_any"),
            select_all=writing.link_sets(select_all, "select_all"),
            skim_columns=writing.column_names(skim_columns, "skim_columns"),
            by=values.optional(values.label, by, "by"),
            skims=skims,
            routes=routes,
            geojson=geojson,
            tntp=tntp,
            report=report,
            turn_flows=turn_flows,
            counts=counts,
            geopackage=geopackage,
            parquet=parquet,
            demand=demand,
            intrazonal=intrazonal,
            select_matrices=select_matrices,
            subarea=subarea,
            capacity_value=capacity_value,
        )
        wanted.check(self.network, self._record.instance.class_names)
        writing.write(self._record, folder, wanted)


def record_of(result: Result) -> SolutionRecord:
    """Return the record behind a result. It is for the package's own use, and is not public."""
    return result._record


# A demand model may take its costs from an earlier result.
solved_costs.register(Result, record_of)


def superseded(result: Result, note: str) -> Result:
    """Return a copy of a result that says it is no longer its model's solution. The note says why."""
    stale = copy.copy(result)
    stale.status = "superseded"
    stale.notes = [*result.notes, note]
    return stale
