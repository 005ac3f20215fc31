"""A study's runs, with every input read. A fault in one run's inputs leaves the others."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from pyomo_splt.core.errors import OptionError, SpltError
from pyomo_splt.traffic.data.demand import TrafficClass
from pyomo_splt.traffic.data.demand_models import cost_source
from pyomo_splt.traffic.data.settings import as_classes
from pyomo_splt.traffic.formats import counts, movements, pairs
from pyomo_splt.traffic.formats.parsed import Parsed
from pyomo_splt.traffic.outputs import subarea
from pyomo_splt.traffic.outputs.writing import Wanted
from pyomo_splt.traffic.studies import capacity_factor, contents, names
from pyomo_splt.traffic.studies.definitions import Period, Scenario
from pyomo_splt.traffic.studies.reading import DemandFile, InputReader
from pyomo_splt.traffic.studies.released import ReleasedDigests
from pyomo_splt.traffic.studies.runs import BASE, ChangedNetwork, Key, Run


def _names_the_base(source: Any) -> bool:
    """A file's demand model has the word as a path, beside the file."""
    if isinstance(source, Path):
        return source.name == BASE and not pairs.is_folder(source)
    return isinstance(source, str) and source == BASE


class RunPlan:
    """`runs` has the base's first. Each scenario and period is in `runs` or in `faults`."""

    def __init__(
        self,
        network: Any,
        periods: Mapping[str, Period],
        scenarios: Mapping[str, Scenario],
        settings: Mapping[str, Any],
        day_counts: Any,
    ) -> None:
        self.periods = list(periods)
        self.scenarios = list(scenarios)
        self.base = next(iter(scenarios))
        self._reader = InputReader(network, settings.get("delays"))
        self.inputs = self._reader.inputs
        # The last few networks, with their changes. They are only to be read.
        self.network_of = lru_cache(2)(partial(ChangedNetwork.load, inputs=self.inputs))
        self._released = ReleasedDigests(self.inputs)
        self.runs: dict[Key, Run] = {}
        self.faults: dict[Key, list[str]] = {}
        for name, scenario in scenarios.items():
            for part, period in periods.items():
                self._faults: list[str] = []
                run = self._run((name, part), period, scenario, settings)
                if self._faults:
                    self.faults[name, part] = list(dict.fromkeys(self._faults))
                else:
                    self.runs[name, part] = run
        self.name = self._reader.name
        self.day_counts = day_counts
        del self._reader

    def name_faults(self) -> list[str]:
        """Why any name cannot have its folder, or its column of a scenario's day."""
        faults = names.folder_faults(self.scenarios, "scenario")
        faults += names.folder_faults(self.periods, "period")
        classes = {
            period: [traffic_class.name for traffic_class in run.classes]
            for (_, period), run in self.runs.items()
        }
        try:
            names.flow_columns(classes)
        except OptionError as error:
            faults.append(str(error))
        return faults

    def _try(self, read: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return read(*arguments)
        except (SpltError, OSError) as error:
            self._faults.append(str(error))
            return None

    def _run(
        self, key: Key, period: Period, scenario: Scenario, settings: Mapping[str, Any]
    ) -> Any:
        reader = self._reader
        of_scenario = dict(scenario.settings)
        is_base = key[0] == self.base
        growth = of_scenario.pop("demand_multiplier", None)
        levels = (settings, period.settings, of_scenario)
        keywords = {
            name: value for level in levels for name, value in level.items() if name != "outputs"
        }
        outputs = {
            name: value for level in levels for name, value in level.get("outputs", {}).items()
        }
        outputs |= {"counts": period.counts} if is_base and period.counts is not None else {}
        changes = tuple(
            self._try(reader.changes, table) for table in (*period.changes, *scenario.changes)
        )
        roads = ChangedNetwork(reader.network, tuple(filter(None, changes)))
        has_roads = all(changes) and (not changes or self._try(self.network_of, roads))
        model = keywords.pop("demand_model", None)
        given = (
            [TrafficClass("all", period.demand)]
            if isinstance(period.demand, DemandFile)
            else period.demand
        )
        classes = [
            self._class(traffic_class, model, is_base)
            for traffic_class in self._try(as_classes, given) or ()
        ]
        if has_roads:
            self._read_against_links(
                roads, [traffic_class.name for traffic_class in classes], keywords, outputs
            )
        run = Run(
            key,
            roads,
            period.capacity_factor,
            classes,
            1.0 if growth is None else growth,
            keywords,
            Wanted(**outputs),
        )
        base = self.runs.get((self.base, key[1])) if run.pivots_on_base else None
        if run.pivots_on_base and not (base or self._faults):
            self._faults.append("its demand model pivots on the base's run, which has a fault")
        digest = None if self._faults else self._try(contents.run_digest, run, base)
        return digest and replace(run, digest=digest)

    def digest_of(self, key: Key, version: int) -> str | None:
        """What a `run.npz` of this version holds if it is the run's. None if no such file can be."""
        run = self.runs[key]
        if version > 1:
            return run.digest
        if run.capacity_factor != 1:
            # Version 1 was solved with Akcelik's β for an hour, so such a run has wrong delays.
            network = self.network_of(run.roads)
            if capacity_factor.akcelik_links(network, run.keywords.get("delays")).any():
                return None
        base_digest = self.digest_of((self.base, key[1]), version) if run.pivots_on_base else None
        return self._released.of_run(run, base_digest)

    def _class(self, traffic_class: TrafficClass, model: Any, is_base: bool) -> TrafficClass:
        """In the base's run, a model that pivots on the base would give back the listed trips, so it is left out."""
        model = traffic_class.demand_model or model
        what, source = cost_source(model) if model else ("", None)
        if what == "base" and _names_the_base(source):
            model = None if is_base else replace(model, base=BASE)
        elif source is not None and (costs := self._try(self._reader.costs, source)):
            model = replace(model, **{what: costs})
        return replace(
            traffic_class,
            demand=self._try(self._reader.demand, traffic_class.demand),
            demand_model=model,
        )

    def _read_against_links(
        self,
        roads: ChangedNetwork,
        classes: list[str],
        keywords: dict[str, Any],
        outputs: dict[str, Any],
    ) -> None:
        """Put their rows in the place of the tables that name links."""
        readers: Iterable[tuple[dict[str, Any], str, Any]] = (
            (keywords, "turns", movements.read),
            (
                outputs,
                "counts",
                lambda source, network, notes: counts.read(source, network, classes, notes),
            ),
            (
                outputs,
                "subarea",
                lambda source, network, notes: subarea.chosen_links(network, source, notes),
            ),
        )

        def parse(read: Any, source: Any) -> Parsed:
            notes: list[str] = []
            return Parsed(read(source, self.network_of(roads), notes), notes)

        for holder, name, read in readers:
            if (source := holder.get(name)) is not None and source is not False:
                kind = name, roads, tuple(classes) if name == "counts" else ()
                holder[name] = self._try(
                    self._reader.once, kind, source, partial(parse, read, source)
                )

    def find(self, scenario: Any, period: Any = None) -> Key:
        """The names as the study has them."""
        for name, known, kind in (
            (scenario, self.scenarios, "scenario"),
            (period, self.periods, "period"),
        ):
            if name is not None and str(name) not in known:
                raise OptionError(f"the study has no {kind} {name!r}, only {', '.join(known)}")
        return str(scenario), str(period)
