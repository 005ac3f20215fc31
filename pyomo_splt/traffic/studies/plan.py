"""A study's runs, with every input read. A fault in one run's inputs leaves the others."""

from collections.abc import Callable, Iterable
from contextlib import suppress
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
from pyomo_splt.traffic.studies import advice, capacity_factor, contents, names
from pyomo_splt.traffic.studies.definitions import Definition
from pyomo_splt.traffic.studies.describing import described
from pyomo_splt.traffic.studies.outline import Key, Outline
from pyomo_splt.traffic.studies.reading import DemandFile, InputReader, as_demand_file
from pyomo_splt.traffic.studies.released import ReleasedDigests
from pyomo_splt.traffic.studies.runs import BASE, ChangedNetwork, Run


def _names_the_base(source: Any) -> bool:
    """A file's demand model has the word as a path, beside the file."""
    if isinstance(source, Path):
        return source.name == BASE and not pairs.is_folder(source)
    return isinstance(source, str) and source == BASE


def _as_classes(demand: object) -> list[TrafficClass]:
    if isinstance(demand, DemandFile):  # It is a tuple, but no list of classes.
        return [TrafficClass("all", demand)]  # type: ignore[arg-type]
    return as_classes(demand)


def new_reader(study: Definition) -> InputReader:
    """Read a study's network, and return a reader for its other inputs."""
    return InputReader(study.network, study.settings.get("delays"))


def demand_files(study: Definition) -> list[DemandFile]:
    """List the files of trips that a study's runs name."""
    files = []
    for key in study.outline().keys:
        with suppress(SpltError):  # The plan reports the fault.
            files += [as_demand_file(given.demand) for given in _as_classes(study.demand_of(key))]
    return [file for file in files if file]


def changed_networks(study: Definition, reader: InputReader) -> list[ChangedNetwork]:
    """List the networks with changes that a study's runs have."""
    networks = []
    for key in study.outline().keys:
        with suppress(SpltError):  # The plan reports the fault.
            if changes := tuple(reader.changes(table) for table in study.changes_of(key)):
                networks.append(ChangedNetwork(reader.network, changes))
    return networks


class RunPlan:
    """Each scenario and period is in `runs` or in `faults`. A run that pivots comes after its reference."""

    def __init__(self, study: Definition, reader: InputReader) -> None:
        self.outline = study.outline()
        self.name = reader.name
        self.inputs = reader.inputs
        self.day_counts = study.day_counts
        self.descriptions = {name: described(given) for name, given in study.scenarios.items()}
        # The last few networks, with their changes. They are only to be read.
        self.network_of = lru_cache(2)(partial(ChangedNetwork.load, inputs=self.inputs))
        self._released = ReleasedDigests(self.inputs)
        self.runs: dict[Key, Run] = {}
        self.faults: dict[Key, list[str]] = {}

        self._reader = reader
        self._faults: list[str] = []  # Of the run that is being laid out.
        laid_out = {}
        for key in self.outline.keys:
            self._faults = []
            run = self._run(key, study)
            if self._faults:
                self.faults[key] = list(dict.fromkeys(self._faults))
            else:
                laid_out[key] = run
        del self._reader
        for key in list(laid_out):
            self._enter(key, laid_out)

    def _enter(self, key: Key, laid_out: dict[Key, Run]) -> None:
        """Move a run from `laid_out` to the plan, with its digest, which covers any run that it pivots on."""
        run = laid_out.pop(key, None)
        if run is None:
            return
        reference = None
        if run.pivots_on_base:
            reference_key = self.outline.reference_of(key)
            self._enter(reference_key, laid_out)
            reference = self.runs.get(reference_key)
            if reference is None:
                why = (
                    "has a fault" if reference_key in self.faults else "in turn pivots on this one"
                )
                self.faults[key] = [f"{pivots_on(self.outline, key)}, which {why}"]
                return
        try:
            self.runs[key] = replace(run, digest=contents.run_digest(run, reference))
        except SpltError as error:
            self.faults[key] = [str(error)]

    def name_faults(self) -> list[str]:
        """Why any name cannot have its folder, or its column of a scenario's day."""
        outline = self.outline
        faults = names.folder_faults(outline.scenarios, "scenario")
        faults += names.folder_faults(outline.periods, "period")
        for scenario in outline.scenarios:
            runs = [self.runs[key] for key in outline.keys_of(scenario) if key in self.runs]
            try:
                names.flow_columns({run.key[1]: run.class_names for run in runs})
            except OptionError as error:
                faults.append(str(error))
        return list(dict.fromkeys(faults))

    def _try(self, read: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return read(*arguments)
        except (SpltError, OSError) as error:
            self._faults.append(advice.reworded(str(error)))
            return None

    def _run(self, key: Key, study: Definition) -> Run:
        """Read a run's inputs, and add what is wrong with them to `_faults`."""
        reader = self._reader
        period = study.periods[key[1]]
        is_base = key[0] == self.outline.base
        has_reference = self.outline.reference_of(key) != key
        growth = study.scenarios[key[0]].settings.get("demand_multiplier")
        keywords = study.settings_of(key)
        outputs = keywords.pop("outputs")
        outputs |= {"counts": period.counts} if is_base and period.counts is not None else {}
        changes = tuple(self._try(reader.changes, table) for table in study.changes_of(key))
        roads = ChangedNetwork(reader.network, tuple(filter(None, changes)))
        is_sound = not changes or roads in reader.sound_networks
        has_roads = all(changes) and (is_sound or self._try(self.network_of, roads))
        model = keywords.pop("demand_model", None)
        classes = [
            self._class(traffic_class, model, has_reference)
            for traffic_class in self._try(_as_classes, study.demand_of(key)) or ()
        ]
        if has_roads:
            self._read_against_links(
                roads, [traffic_class.name for traffic_class in classes], keywords, outputs
            )
        return Run(
            key,
            roads,
            period.capacity_factor,
            classes,
            1.0 if growth is None else growth,
            keywords,
            Wanted(**outputs),
        )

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
        reference = self.outline.reference_of(key)
        base_digest = self.digest_of(reference, version) if run.pivots_on_base else None
        return self._released.of_run(run, base_digest)

    def _class(self, traffic_class: TrafficClass, model: Any, has_reference: bool) -> TrafficClass:
        """A run that pivoted on itself would get back its listed trips, so there the model is left out."""
        model = traffic_class.demand_model or model
        what, source = cost_source(model) if model else ("", None)
        if what == "base" and _names_the_base(source):
            model = replace(model, base=BASE) if has_reference else None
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


def pivots_on(outline: Outline, key: Key) -> str:
    """Begin a message about the run on which this run's demand model pivots."""
    scenario, _ = outline.reference_of(key)
    whose = "the base's run" if scenario == outline.base else f"the run of {scenario!r}"
    return f"its demand model pivots on {whose}"
