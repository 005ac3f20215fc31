"""The periods and scenarios of a study, as the user gives them."""

from collections.abc import Iterator, Mapping
from typing import Any

from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.options import DECLARED, parse_option, suggestion
from pyomo_splt.core.values import amount
from pyomo_splt.traffic.assignment import parse_keywords
from pyomo_splt.traffic.data.settings import SETTINGS
from pyomo_splt.traffic.outputs.writing import Wanted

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
            unknown = (entry for entry in value if entry not in Wanted._fields)
            yield from (
                f"unknown output {name!r}{suggestion(name, Wanted._fields)}" for name in unknown
            )
        else:
            try:
                _check(name, value)
            except OptionError as error:
                yield str(error)


def _check(name: str, value: Any) -> None:
    if name in DECLARED:
        parse_option(name, value)
    else:
        parse_keywords(*((value, {}) if name == "gap" else (0.0, {name: value})))


def checked(keywords: dict[str, Any], *others: str) -> dict[str, Any]:
    if faults := list(keyword_faults(keywords, *others)):
        raise OptionError("; ".join(faults))
    return keywords


def _as_list(changes: Any) -> list[Any]:
    return (
        [] if changes is None else list(changes) if isinstance(changes, list | tuple) else [changes]
    )


class Period:
    """A part of the day, with its `demand` or list of TrafficClass.

    `capacity_factor` multiplies each link's capacity and hard capacity, after all changes. `changes` is a table of
    changes or a list of them. The base's run is compared with the `counts`. Other keywords are those of `assign`,
    or `outputs`, and overrule the study's.
    """

    def __init__(
        self, demand: Any, capacity_factor: float = 1.0, *, changes: Any = None, counts: Any = None, **settings: Any
    ) -> None:  # fmt: skip
        amount(capacity_factor, "capacity_factor")
        if not capacity_factor:
            raise OptionError("capacity_factor must be above 0")
        self.demand, self.capacity_factor, self.counts = demand, float(capacity_factor), counts
        self.changes = _as_list(changes)
        self.settings = checked(settings, "demand", "capacity_factor", "changes", "counts")


class Scenario:
    """Changes to every period: a table or a list of them, applied after the period's own.

    Other keywords are those of `assign`, or `outputs`, and overrule the period's. `demand_multiplier` multiplies the
    one that holds in the period.
    """

    def __init__(self, changes: Any = None, **settings: Any) -> None:
        self.changes, self.settings = _as_list(changes), checked(settings, "changes")
