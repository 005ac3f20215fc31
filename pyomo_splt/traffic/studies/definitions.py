"""The periods and scenarios of a study, as the user gives them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from pyomo_splt.core import values
from pyomo_splt.core.errors import OptionError, SpltError
from pyomo_splt.core.options import DECLARED, parse_option, suggestion
from pyomo_splt.traffic.assignment import parse_keywords
from pyomo_splt.traffic.data.formulas import parse_all
from pyomo_splt.traffic.data.settings import SETTINGS
from pyomo_splt.traffic.formats.sources import is_table
from pyomo_splt.traffic.outputs.writing import Wanted, column_names, link_sets, single_links

CLUSTER_OPTIONS = ("workers", "scheduler", "dashboard_address", "cluster_timeout")
_REFUSED = dict.fromkeys(CLUSTER_OPTIONS, "give it to run(), or to the command") | {
    "checkpoint": "a study keeps each finished run in its folder",
    "warm_start": "a study chooses where its runs start",
    "callback": "give tee to run()",
}
_KEYWORDS = {*SETTINGS, *DECLARED, "gap", "outputs"} - {"rel_gap"}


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


def checked(keywords: dict[str, Any], *others: str) -> dict[str, Any]:
    if faults := list(keyword_faults(keywords, *others)):
        raise OptionError("; ".join(faults))
    return {name: values.plain(value) for name, value in keywords.items()}


def _tables_of_changes(changes: object) -> list[object]:
    if changes is None:
        return []
    tables = list(changes) if isinstance(changes, list | tuple) else [changes]
    if not all(map(is_table, tables)):
        raise values.refusal(changes, "changes", "a file, a frame, or a list of them")
    return tables


class Period:
    """A part of the day, with its `demand` or list of TrafficClass.

    `capacity_factor` multiplies each link's capacity, hard capacity and Akcelik's beta, after all changes.
    `changes` is a table of changes or a list of them. The base's run is compared with the `counts`. Other keywords
    are those of `assign`, or `outputs`, and overrule the study's.
    """

    def __init__(
        self,
        demand: Any,
        capacity_factor: float = 1.0,
        *,
        changes: Any = None,
        counts: Any = None,
        **settings: Any,
    ) -> None:
        check_rows(counts, "counts")
        self.demand = demand
        self.capacity_factor = float(
            values.amount(capacity_factor, "capacity_factor", positive=True)
        )
        self.counts = counts
        self.changes = _tables_of_changes(changes)
        self.settings = checked(settings, "demand", "capacity_factor", "changes", "counts")


class Scenario:
    """Changes to every period: a table or a list of them, applied after the period's own.

    Other keywords are those of `assign`, or `outputs`, and overrule the period's. `demand_multiplier` multiplies the
    one that holds in the period.
    """

    def __init__(self, changes: Any = None, **settings: Any) -> None:
        self.changes = _tables_of_changes(changes)
        self.settings = checked(settings, "changes")
