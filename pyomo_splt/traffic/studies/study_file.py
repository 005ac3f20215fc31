"""A study from a TOML file, whose keys are the keywords of Study, Period and Scenario."""

import inspect
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError, OptionError, SpltError
from pyomo_splt.core.options import suggestion
from pyomo_splt.traffic.data import demand_models
from pyomo_splt.traffic.data.demand import TrafficClass
from pyomo_splt.traffic.data.route_choice import Logit
from pyomo_splt.traffic.data.settings import as_classes
from pyomo_splt.traffic.formats.reading import read_classes, read_demand, read_network
from pyomo_splt.traffic.formats.text import read_text
from pyomo_splt.traffic.studies import advice
from pyomo_splt.traffic.studies.definitions import (
    OF_PERIOD,
    OF_SCENARIO,
    Period,
    Scenario,
    keyword_faults,
)
from pyomo_splt.traffic.studies.reading import DemandFile
from pyomo_splt.traffic.studies.study import Study

_OF_NETWORK = [name for name in inspect.signature(read_network).parameters if name != "source"]
_OF_DEMAND = [
    name for name in inspect.signature(read_demand).parameters if name not in ("source", "zones")
]
_OF_CLASS = [member.name for member in fields(TrafficClass)]


def _take(table: dict[str, Any], names: list[str]) -> dict[str, Any]:
    return {name: table.pop(name) for name in names if name in table}


def _check_reading(keywords: dict[str, Any]) -> None:
    """Refuse faulty keywords of `read_demand` now, though their file is read only later."""
    read_demand({}, **keywords)


class StudyFile:
    """`faults` has all that is wrong with the file. `study` has the parts that could be read, if there are any."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._where = ""
        self.faults: list[str] = []
        self.study: Study | None = None
        try:
            given = tomllib.loads(read_text(path, None))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: {error}") from None
        reading = _take(given, _OF_NETWORK)
        source = given.pop("network", None)
        network = None
        given |= {"delays": reading["delays"]} if "delays" in reading else {}
        self._reading = _take(given, _OF_DEMAND) | _take(dict(reading), ["encoding"])
        with self._at("network"):
            files: dict[str, Any] = {
                name: self._file(reading[name], name)
                for name in ("nodes", "zones")
                if name in reading
            }
            if "changes" in reading:
                files["changes"] = self._files(reading["changes"], "changes")
            network = read_network(self._file(source, "network"), **reading | files)
        periods = self._parts("periods", given.pop("periods", None), self._period)
        self._periods: dict[str, Period] = periods
        scenarios = self._parts("scenarios", given.pop("scenarios", {"base": ""}), self._scenario)
        with self._at(""):
            counts = self._file(given.pop("counts"), "counts") if "counts" in given else None
            settings = self._settings(
                given, "network", "periods", "scenarios", "counts", *_OF_NETWORK, *_OF_DEMAND
            )
            if network is not None and periods:
                self.study = Study(network, periods, scenarios or None, counts=counts, **settings)

    def _fault(self, text: str) -> None:
        self.faults.append(
            ": ".join(filter(None, [str(self._path), self._where, advice.reworded(text)]))
        )

    @contextmanager
    def _at(self, where: str) -> Iterator[None]:
        """A fault ends the block, and is noted with this place."""
        outer = self._where
        self._where = where
        try:
            yield
        except (SpltError, OSError) as error:
            self._fault(str(error))
        except (TypeError, ValueError, AttributeError) as error:
            self._fault(f"a value is of the wrong kind: {error}")
        self._where = outer

    def _file(self, name: object, key: str) -> Path:
        if name is None:
            raise OptionError("it needs the name of a file")
        if not isinstance(name, str) or not name or "\0" in name:
            raise values.refusal(name, key, "the name of a file")
        return self._path.parent / name

    def _files(self, names: object, key: str) -> list[Path]:
        return [self._file(name, key) for name in (names if isinstance(names, list) else [names])]

    def _parts(self, kind: str, tables: Any, read: Callable[[Any], Any]) -> dict[str, Any]:
        if not isinstance(tables, dict) or not tables:
            self._fault(f"it needs one or more {kind}, each as [{kind}.NAME]")
            return {}
        found = {}
        for name, table in tables.items():
            with self._at(f"{kind}.{name}"):
                found[name] = read(table)
        return found

    def _choices(self, table: dict[str, Any]) -> dict[str, Any]:
        """With objects for a demand model's words, and for logit's θ."""
        found = dict(table)
        if "demand_model" in table:
            with self._at(self._where):
                words = values.text(found.pop("demand_model"), "demand_model")
                found["demand_model"] = demand_models.parse(words, self._path.parent)
        if "route_choice" in table:
            with self._at(self._where):
                theta = values.number(found.pop("route_choice"), "route_choice")
                found["route_choice"] = Logit(theta)
        return found

    def _settings(self, table: dict[str, Any], *others: str) -> dict[str, Any]:
        """Those that have no fault."""
        found = self._choices(table)
        if isinstance(found.get("turns"), str):
            found["turns"] = self._file(found["turns"], "turns")
        outputs = found["outputs"] if isinstance(found.get("outputs"), dict) else {}
        outputs |= {
            key: self._file(outputs[key], key)
            for key in ("counts", "subarea")
            if isinstance(outputs.get(key), str)
        }
        for name in list(found):
            for fault in keyword_faults({name: found[name]}, *others):
                self._fault(fault)
                found.pop(name, None)
        return found

    def _period(self, table: Any) -> Period:
        table = dict(table) if isinstance(table, dict) else {"demand": table}
        reading = self._reading | _take(table, _OF_DEMAND)
        sources = _take(table, ["demand", "classes"])
        keywords = _take(table, list(OF_PERIOD))
        settings = self._settings(table, *OF_PERIOD, "classes", *_OF_DEMAND)
        if "changes" in keywords:
            keywords["changes"] = self._files(keywords["changes"], "changes")
        if "counts" in keywords:
            keywords["counts"] = self._file(keywords["counts"], "counts")
        return Period(self._demand(sources, reading), **keywords, **settings)

    def _demand(self, sources: dict[str, Any], reading: dict[str, Any]) -> Any:
        """Return the trips or the classes, given the key "demand" or "classes" and the keywords of `read_demand`."""
        _check_reading(reading)
        if len(sources) != 1:
            raise OptionError("give either demand or classes")
        ((kind, source),) = sources.items()
        if isinstance(source, list):
            rows = [values.mapping(row, f"each of {kind}", "a class's table") for row in source]
            return as_classes([self._class(dict(row), reading) for row in rows])
        if kind == "classes":
            return read_classes(self._file(source, kind), **reading)
        return DemandFile(self._file(source, kind), tuple(reading.items()))

    def _class(self, table: dict[str, Any], reading: dict[str, Any]) -> TrafficClass:
        reading = reading | _take(table, _OF_DEMAND)
        of_class = self._choices(_take(table, _OF_CLASS))
        for name in table:
            self._fault(f"a class has no key {name!r}{suggestion(name, [*_OF_CLASS, *_OF_DEMAND])}")
        if not {"name", "demand"} <= of_class.keys():
            raise OptionError("each class needs a name and a demand")
        _check_reading(reading)
        demand = DemandFile(self._file(of_class.pop("demand"), "demand"), tuple(reading.items()))
        name = values.label(of_class.pop("name"), "the name of a class")
        # Only a study knows a DemandFile, which it reads once for all its runs.
        return TrafficClass(name, demand, **of_class)  # type: ignore[arg-type]

    def _scenario(self, table: Any) -> Scenario:
        table = dict(table) if isinstance(table, dict) else {"changes": table}
        keywords = _take(table, list(OF_SCENARIO))
        settings = self._settings(table, *OF_SCENARIO)
        keywords["changes"] = self._changes(keywords.get("changes", ""), "changes")
        keywords["period_changes"] = {
            period: self._changes(names, f"period_changes.{period}")
            for period, names in _by_period(keywords, "period_changes").items()
        }
        keywords["demand"] = {
            period: self._replacing_demand(period, given)
            for period, given in _by_period(keywords, "demand").items()
        }
        return Scenario(**keywords, **settings)

    def _changes(self, names: object, key: str) -> list[Path] | None:
        return None if names == "" else self._files(names, key)

    def _replacing_demand(self, period: str, given: object) -> Any:
        """Read a scenario's demand for one period, which has the keys of a period's own."""
        table = dict(given) if isinstance(given, dict) else {"demand": given}
        reading = _take(table, _OF_DEMAND)
        sources = _take(table, ["demand", "classes"])
        if table:
            name = next(iter(table))
            known = ["demand", "classes", *_OF_DEMAND]
            raise OptionError(f"demand.{period} has no key {name!r}{suggestion(name, known)}")
        inherited = {}
        if isinstance(sources.get("demand"), str):
            file = self._file(sources["demand"], f"demand.{period}")
            inherited = _keywords_that_suit(self._periods.get(period), file)
        return self._demand(sources, self._reading | inherited | reading)


def _by_period(keywords: dict[str, Any], key: str) -> Mapping[str, Any]:
    return values.mapping(keywords.get(key, {}), key, 'a table by period, such as { am = "file" }')


def _keywords_that_suit(period: Period | None, file: Path) -> dict[str, Any]:
    """Return the keywords with which a period's own file is read, if this file is laid out like that one."""
    own = period.demand if period else None
    if not isinstance(own, DemandFile) or own.path.suffix.lower() != file.suffix.lower():
        return {}
    keywords = dict(own.keywords)
    if "matrix" in keywords and file.suffix.lower() == ".omx":
        from pyomo_splt.traffic.formats import omx  # h5py loads only if needed.

        if omx.count_matrices(file) == 1:
            del keywords["matrix"]
    return keywords
