"""One run of a study: what it is made from, and how it is carried out in any process."""

import pickle
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

from pyomo_splt.cluster.executor import Supplies
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.core.errors import InputError, SpltError
from pyomo_splt.core.files import reporting_failure, staged
from pyomo_splt.traffic.assignment import parse_keywords, solve
from pyomo_splt.traffic.data.demand import TrafficClass
from pyomo_splt.traffic.data.demand_models import DemandModel, cost_source
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.settings import Settings
from pyomo_splt.traffic.formats import pairs
from pyomo_splt.traffic.formats.changes import apply_table
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.outputs import stored, writing
from pyomo_splt.traffic.result import record_of
from pyomo_splt.traffic.studies import advice, capacity_factor, records
from pyomo_splt.traffic.studies.outline import Key, label

# Pickles, by the digests of their contents. Each use gets a copy of its own.
Inputs = Mapping[str, bytes]
BASE = "base"  # In place of a demand model's base: the result of the run's reference.
LAST_FILES = ("summary.json", records.FILE)


def by_run(said: Mapping[Key, list[str]], total: int) -> list[str]:
    """Each line once, after the runs that it is of, unless it is of all."""
    holders: dict[str, list[str]] = {}
    for key, lines in said.items():
        for line in dict.fromkeys(lines):
            holders.setdefault(line, []).append(label(key))
    return [
        line if len(runs) == total else f"{', '.join(runs)}: {line}"
        for line, runs in holders.items()
    ]


@dataclass(frozen=True)
class Input:
    """Stands for something large that several runs may share."""

    digest: str

    def load(self, inputs: Inputs) -> Any:
        return pickle.loads(inputs[self.digest])


def demand_of(traffic_class: TrafficClass) -> Input:
    """Return the Input that a class of a run has in the place of its demand."""
    return cast(Input, traffic_class.demand)


@dataclass(frozen=True)
class ChangedNetwork:
    """A network, and the tables of changes to apply to it."""

    network: Input
    changes: tuple[Input, ...]

    @property
    def needs(self) -> list[str]:
        """The names of the inputs that `load` reads."""
        return [part.digest for part in (self.network, *self.changes)]

    def load(self, inputs: Inputs) -> Network:
        network: Network = self.network.load(inputs)
        for table in self.changes:
            apply_table(network, table.load(inputs))
        return network


@dataclass(frozen=True)
class Run:
    """It names no file, so a worker needs none of the master's folders."""

    key: Key
    roads: ChangedNetwork
    capacity_factor: float
    # Each has an Input for its demand, and for any costs of its demand model.
    classes: list[TrafficClass]
    growth: float  # The scenario's demand multiplier.
    keywords: dict[str, Any]  # Of `assign`.
    outputs: writing.Wanted
    digest: str = ""
    notes: list[str] = field(default_factory=list)

    def _model_costs(self) -> list[Any]:
        return [
            cost_source(traffic_class.demand_model)[1]
            for traffic_class in self.classes
            if traffic_class.demand_model
        ]

    @property
    def class_names(self) -> list[str]:
        return [traffic_class.name for traffic_class in self.classes]

    @property
    def pivots_on_base(self) -> bool:
        return any(isinstance(costs, str) and costs == BASE for costs in self._model_costs())

    @property
    def needs(self) -> list[str]:
        """The names of the inputs that the run reads."""
        parts = [*(traffic_class.demand for traffic_class in self.classes), *self._model_costs()]
        names = [part.digest for part in parts if isinstance(part, Input)]
        return list(dict.fromkeys(self.roads.needs + names))

    def loaded_classes(
        self, inputs: Inputs, network: Network, base: Path | None
    ) -> list[TrafficClass]:
        """Return the classes with their trips and models. Each demand carries its whole multiplier.

        `base` is the state file of the run's reference, if the run pivots on that.
        """
        classes = []
        for traffic_class in self.classes:
            demand = demand_of(traffic_class).load(inputs)
            multipliers = (
                self.keywords.get("demand_multiplier"),
                demand.defaults.get("demand_multiplier"),
                network.defaults.get("demand_multiplier"),
                1.0,
            )
            first_given = next(value for value in multipliers if value is not None)
            demand.defaults["demand_multiplier"] = self.growth * first_given
            model = _with_costs(traffic_class.demand_model, inputs, base)
            classes.append(replace(traffic_class, demand=demand, demand_model=model))
        return classes

    def settings(self) -> Settings:
        """Return the settings that go with `loaded_classes`."""
        keywords = dict(self.keywords)
        keywords.pop("demand_multiplier", None)
        return parse_keywords(keywords.pop("gap"), keywords)[0]

    def instance(self, inputs: Inputs, base: Path | None) -> Instance:
        """Build the run's instance. `base` is as for `loaded_classes`."""
        network = self.roads.load(inputs)
        capacity_factor.apply(network, self.capacity_factor, self.keywords.get("delays"))
        network.provenance.notes += self.notes
        instance = Instance(network, self.loaded_classes(inputs, network, base), self.settings())
        instance.notes += capacity_factor.notes(instance.network, self.capacity_factor)
        return instance


def _with_costs(model: DemandModel | None, inputs: Inputs, base: Path | None) -> DemandModel | None:
    """Load the costs that a demand model refers to. With no base to pivot on, there is no model."""
    if model is None:
        return None
    field_name, costs = cost_source(model)
    if costs is None:
        return model
    if isinstance(costs, Input):
        return replace(model, **{field_name: costs.load(inputs)})
    if base is None:
        return None
    loaded: dict[str, Any] = {field_name: pairs.load(base)}
    return replace(model, **loaded)


def carry_out(supplies: Supplies, bench: Path, run: Run, warm: bool) -> str | None:
    """Solve a run, and write its files into the bench. Return why it failed, if it did.

    A `warm` run starts from its reference's flows.
    """
    try:
        keywords: dict[str, Any] = run.keywords | {"callback": lambda row: supplies.must_stop()}
        instance = run.instance(supplies.inputs, supplies.file)
        run.outputs.check(instance.network, instance.class_names)
        guess = _guess(supplies.file, instance) if supplies.file and warm else None
        result = solve(instance, parse_keywords(keywords.pop("gap"), keywords)[1], None, guess)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        writing.write(record_of(result), bench, run.outputs, label(run.key), advice.reworded)
        advice.reword_report(bench / "report.html")
        with reporting_failure(bench):
            records.save(bench, run.key, run.digest, result)
    except SpltError as error:
        return advice.reworded(str(error))
    except Exception as error:  # Even a lack of memory, or a fault of ours, must leave the rest.
        return f"{type(error).__name__}: {error}"
    return None


def _guess(state: Path, instance: Instance) -> Sparse | None:
    """Return a stored run's flows as a start, or None if that run had other classes or origins."""
    earlier = stored.load(state)
    try:
        return stored.as_guess(earlier, instance)
    except InputError:
        return None


def keep(bench: Path, folder: Path) -> None:
    """Move a run's files from their bench into the place of all the earlier run's."""
    with reporting_failure(folder):
        earlier = records.own_files(folder)
        with staged(folder, *LAST_FILES, dropping=earlier) as scratch:
            for path in list(bench.iterdir()):
                shutil.move(path, scratch)
