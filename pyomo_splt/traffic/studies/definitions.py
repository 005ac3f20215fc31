"""The periods and scenarios of a study, as the user gives them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, Unpack

from pyomo_splt.core import values
from pyomo_splt.core.errors import OptionError, SpltError
from pyomo_splt.core.options import DECLARED, parse_option, suggestion
from pyomo_splt.traffic.assignment import parse_keywords
from pyomo_splt.traffic.data.formulas import parse_all
from pyomo_splt.traffic.data.keywords import NetworkSource, SettingKeywords, Traffic
from pyomo_splt.traffic.data.settings import SETTINGS
from pyomo_splt.traffic.data.sources import Changes, TableSource
from pyomo_splt.traffic.formats.sources import is_table
from pyomo_splt.traffic.outputs.writing import Wanted, column_names, link_sets, single_links
from pyomo_splt.traffic.studies.outline import Key, Outline, known_name

CLUSTER_OPTIONS = ("workers", "scheduler", "dashboard_address", "cluster_timeout")
_REFUSED = dict.fromkeys(CLUSTER_OPTIONS, "give it to run(), or to the command") | {
    "checkpoint": "a study keeps each finished run in its folder",
    "warm_start": "a study chooses where its runs start",
    "callback": "give tee to run()",
}
# The keywords of a Period and of a Scenario, beside the settings.
OF_PERIOD = ("demand", "capacity_factor", "weight", "changes", "counts")
OF_SCENARIO = ("changes", "demand", "period_changes", "against")
_KEYWORDS = {*SETTINGS, *DECLARED, "gap", "outputs"} - {"rel_gap"}

# A table of counts, or a count for each link.
Counts: TypeAlias = TableSource | Mapping[Any, Any]


class RunKeywords(SettingKeywords, total=False):
    """The keywords of `assign` that a single run of a study may have, except for `gap`."""

    algorithm: str
    subsolver: str
    accelerate: bool | None
    abs_gap: float
    feasibility_tol: float
    time_limit: float | None
    iteration_limit: int | None
    threads: int
    checkpoint_interval: float
    gamma1: float
    gamma2: float
    rho0: float
    rho1: float
    rho2: float
    rho3: float
    eta0: float
    sigma0: float
    line_search_steps: int


class OverrulingKeywords(RunKeywords, total=False):
    """The keywords with which a period or a scenario overrules the study."""

    gap: float
    outputs: Mapping[str, object]


def keyword_faults(keywords: Mapping[str, Any], *others: str) -> Iterator[str]:
    """What is wrong with keywords that are meant for `assign`. `others` are names to suggest too."""
    for name, value in keywords.items():
        if name in _REFUSED:
            yield f"{name!r} is not for a single run: {_REFUSED[name]}"
        elif name not in _KEYWORDS:
            yield f"unknown setting {name!r}{suggestion(name, {*_KEYWORDS, *others})}"
        elif name == "outputs" and not isinstance(value, Mapping):
            yield f"outputs must hold keywords of Result.write, not {value!r}"
        elif name == "outputs":
            for entry, given in value.items():
                yield from _fault_of(_check_output, entry, given)
        else:
            yield from _fault_of(_check_setting, name, value)


def _fault_of(check: Callable[[str, Any], None], name: str, value: object) -> list[str]:
    try:
        check(name, value)
    except SpltError as error:
        return [str(error)]
    return []


def _check_setting(name: str, value: Any) -> None:
    if name in DECLARED:
        parse_option(name, value)
    elif name == "gap":
        parse_keywords(value, {})
    elif name == "delays":
        parse_all(value)
    elif name == "turns":
        if values.plain(value) is not False:
            check_rows(value, name)
    else:
        parse_keywords(0.0, {name: value})


def _check_output(name: str, value: object) -> None:
    """Only the type: whether the links and columns exist depends on each run's network."""
    if name not in Wanted._fields:
        raise OptionError(f"unknown output {name!r}{suggestion(name, Wanted._fields)}")
    if isinstance(value, Iterator):  # The first run would use it up.
        raise values.refusal(value, name, "a value that every run can read, such as a list")
    if value is None:
        return
    match name:
        case "skims" | "demand":
            values.one_of(value, name, ("omx", "csv"))
        case "select_link":
            single_links(value)
        case "select_any" | "select_all":
            link_sets(value, name)
        case "skim_columns":
            column_names(value, name)
        case "intrazonal":
            values.amount(value, name)
        case "by":
            values.label(value, name)
        case "counts":
            check_rows(value, name)
        case "subarea":
            if not (is_table(value) or isinstance(value, Iterable) or hasattr(value, "geom_type")):
                raise values.refusal(value, name, "a file, a frame, a list of links or a polygon")
        case _:
            values.flag(value, name)


def check_rows(source: object, name: str) -> None:
    """Refuse what cannot hold counts or turns. None stands for no rows."""
    if not (source is None or is_table(source) or isinstance(source, Mapping)):
        raise values.refusal(source, name, "a file, a frame or a mapping")


def checked(keywords: Mapping[str, object], *others: str) -> dict[str, Any]:
    """Return the keywords as plain values, or raise an error that names every fault."""
    if faults := list(keyword_faults(keywords, *others)):
        raise OptionError("; ".join(faults))
    return {name: values.plain(value) for name, value in keywords.items()}


def _tables_of_changes(changes: object, name: str = "changes") -> list[object]:
    if changes is None:
        return []
    tables = list(changes) if isinstance(changes, list | tuple) else [changes]
    if not all(map(is_table, tables)):
        raise values.refusal(changes, name, "a file, a frame, or a list of them")
    return tables


def _by_period(given: object, name: str) -> dict[str, Any]:
    """Return a scenario's mapping from periods' names. None stands for an empty one."""
    wanted = "a mapping from the names of periods"
    found = values.optional(values.mapping, given, name, wanted=wanted) or {}
    if any(isinstance(period, tuple) for period in found):  # These would be pairs of zones.
        raise values.refusal(given, name, wanted)
    return {str(period): value for period, value in found.items()}


class Period:
    """A part of the day in a `Study`, with its own demand.

    Parameters
    ----------
    demand : demand or list of TrafficClass
        The period's trips, as ``assign`` takes them.
    capacity_factor : float, default 1
        Multiplies each link's capacity, hard capacity and Akcelik's beta, after all changes.
        With capacities for an hour, it is the period's length in hours.
    weight : float, default 1
        How often the period occurs in the day, as when one peak hour stands for two and a half.
        It multiplies the period's part of every daily sum, and leaves its runs as they are.
    changes : path, frame or list of them, optional
        Tables of changes to the network, for this period alone.
    counts : path, frame or mapping, optional
        Counts with which the base scenario's run is compared.
    **settings
        Keywords of ``assign``, or ``outputs``. They overrule the study's.

    Attributes
    ----------
    demand, capacity_factor, weight, counts
        As they were given.
    changes : list
        The tables of changes.
    settings : dict
        The other keywords.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> morning = traffic.Period({("home", "work"): 2000}, capacity_factor=2)
    >>> results = traffic.Study(roads, {"am": morning}).run("study")
    >>> results["base", "am"].time.round(1).tolist()
    [11.5]
    """

    def __init__(
        self,
        demand: Traffic,
        capacity_factor: float = 1.0,
        weight: float = 1.0,
        *,
        changes: Changes | None = None,
        counts: Counts | None = None,
        **settings: Unpack[OverrulingKeywords],
    ) -> None:
        check_rows(counts, "counts")
        self.demand = demand
        self.capacity_factor = float(
            values.amount(capacity_factor, "capacity_factor", positive=True)
        )
        self.weight = float(values.amount(weight, "weight", positive=True))
        self.counts = counts
        self.changes = _tables_of_changes(changes)
        self.settings = checked(settings, *OF_PERIOD)


class Scenario:
    """An alternative in a `Study`, such as a new road or a forecast year.

    Parameters
    ----------
    changes : path, frame or list of them, optional
        Tables of changes to the network, which apply after the period's own.
    demand : mapping, optional
        For some periods' names, the trips or the classes that replace the period's.
    period_changes : mapping, optional
        For some periods' names, tables of changes that apply after the scenario's ``changes``.
    against : str, optional
        The scenario to which this one's benefit, its map and a pivoting demand model refer.
        By default it is the study's first. A scenario that names itself refers to no other.
    **settings
        Keywords of ``assign``, or ``outputs``. They overrule the period's, except that
        ``demand_multiplier`` multiplies the one that holds in the period.

    Attributes
    ----------
    changes : list
        The tables of changes.
    demand, period_changes : dict
        The trips, and the list of tables, by period.
    against : str or None
        As it was given.
    settings : dict
        The other keywords.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> periods = {"am": {("home", "work"): 1000}, "pm": {("home", "work"): 500}}
    >>> scenarios = {"base": None, "growth": traffic.Scenario(demand_multiplier=2)}
    >>> study = traffic.Study(roads, periods, scenarios)
    >>> results = study.run("study")
    >>> results["growth", "am"].flow.round().tolist()
    [2000.0]
    """

    def __init__(
        self,
        changes: Changes | None = None,
        *,
        demand: Mapping[Any, Traffic] | None = None,
        period_changes: Mapping[Any, Changes | None] | None = None,
        against: Hashable | None = None,
        **settings: Unpack[OverrulingKeywords],
    ) -> None:
        self.changes = _tables_of_changes(changes)
        self.demand: dict[str, Traffic] = _by_period(demand, "demand")
        self.period_changes = {
            period: _tables_of_changes(tables, f"period_changes[{period!r}]")
            for period, tables in _by_period(period_changes, "period_changes").items()
        }
        self.against = values.optional(values.label, against, "against")
        self.settings = checked(settings, *OF_SCENARIO)


@dataclass(frozen=True)
class Definition:
    """A whole study, as the user gave it."""

    network: NetworkSource
    periods: dict[str, Period]
    scenarios: dict[str, Scenario]
    settings: dict[str, Any]
    day_counts: Counts | None

    def outline(self) -> Outline:
        """Return the study's outline. Refuse a scenario that names what the study lacks."""
        names = list(self.scenarios)
        against = {}
        for name, scenario in self.scenarios.items():
            try:
                for period in (*scenario.demand, *scenario.period_changes):
                    known_name(period, list(self.periods), "period")
                reference = names[0] if scenario.against is None else scenario.against
                against[name] = known_name(reference, names, "scenario")
            except OptionError as error:
                raise OptionError(f"scenarios[{name!r}]: {error}") from None
        return Outline({name: period.weight for name, period in self.periods.items()}, against)

    def demand_of(self, key: Key) -> Traffic:
        """Return a run's trips or classes."""
        scenario, period = key
        return self.scenarios[scenario].demand.get(period, self.periods[period].demand)

    def settings_of(self, key: Key) -> dict[str, Any]:
        """Return a run's settings: the study's, overruled by the period's and then the scenario's.

        The three levels' `outputs` are merged. The scenario's `demand_multiplier` is left out,
        since it multiplies the period's and does not replace it.
        """
        scenario, period = key
        of_scenario = dict(self.scenarios[scenario].settings)
        of_scenario.pop("demand_multiplier", None)
        settings: dict[str, Any] = {}
        outputs: dict[str, Any] = {}
        for level in (self.settings, self.periods[period].settings, of_scenario):
            settings |= level
            outputs |= level.get("outputs", {})
        return settings | {"outputs": outputs}

    def changes_of(self, key: Key) -> list[object]:
        """Return a run's tables of changes, in the order in which they apply."""
        name, period = key
        scenario = self.scenarios[name]
        last = scenario.period_changes.get(period, [])
        return [*self.periods[period].changes, *scenario.changes, *last]
