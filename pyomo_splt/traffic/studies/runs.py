"""One run of a study: what it is made from, and how it is carried out in any process."""

import pickle
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, cast

from pyomo_splt.cluster.executor import Supplies
from pyomo_splt.core.errors import SpltError
from pyomo_splt.core.files import reporting_failure, staged
from pyomo_splt.traffic.assignment import parse_keywords, solve
from pyomo_splt.traffic.data.demand import TrafficClass
from pyomo_splt.traffic.data.demand_models import DemandModel, cost_source
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.formats import pairs
from pyomo_splt.traffic.formats.changes import apply_table
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.outputs import stored, writing
from pyomo_splt.traffic.result import record_of
from pyomo_splt.traffic.studies import capacity_factor, records

# Pickles, by the digests of their contents. Each use gets a copy of its own.
Inputs = Mapping[str, bytes]
Key = tuple[str, str]  # A scenario and a period.
BASE = "base"  # In place of a demand model's base: the base scenario's result for the same period.
LAST_FILES = ("summary.json", records.FILE)


def label(key: Key) -> str:
    return " / ".join(key)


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
    def pivots_on_base(self) -> bool:
        return any(isinstance(costs, str) and costs == BASE for costs in self._model_costs())

    @property
    def needs(self) -> list[str]:
        """The names of the inputs that the run reads."""
        parts = [
            self.roads.network,
            *self.roads.changes,
            *(traffic_class.demand for traffic_class in self.classes),
            *self._model_costs(),
        ]
        return list(dict.fromkeys(part.digest for part in parts if isinstance(part, Input)))

    def instance(self, inputs: Inputs, base: Path | None) -> Instance:
        """Build the run's instance. `base` is the base's state file, if this run pivots on that."""
        network = self.roads.load(inputs)
        capacity_factor.apply(network, self.capacity_factor, self.keywords.get("delays"))
        network.provenance.notes += self.notes
        keywords = dict(self.keywords)
        classes = []
        multiplier = keywords.pop("demand_multiplier", None)
        for traffic_class in self.classes:
            demand = demand_of(traffic_class).load(inputs)
            multipliers = (
                multiplier,
                demand.defaults.get("demand_multiplier"),
                network.defaults.get("demand_multiplier"),
                1.0,
            )
            first_given = next(value for value in multipliers if value is not None)
            demand.defaults["demand_multiplier"] = self.growth * first_given
            model = _with_costs(traffic_class.demand_model, inputs, base)
            classes.append(replace(traffic_class, demand=demand, demand_model=model))
        instance = Instance(network, classes, parse_keywords(keywords.pop("gap"), keywords)[0])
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


@contextmanager
def _replacing_run(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files take the place of all the earlier run's."""
    with reporting_failure(folder):
        earlier = records.own_files(folder)
        with staged(folder, *LAST_FILES, dropping=earlier) as scratch:
            yield scratch


def carry_out(
    run: Run,
    inputs: Inputs,
    base: Path | None,
    warm: bool,
    folder: Path,
    must_stop: Callable[[], bool],
) -> str | None:
    """Solve, and write the folder. A `warm` run starts from the flows in `base`. Returns why it failed, if it did."""
    try:
        keywords: dict[str, Any] = run.keywords | {"callback": lambda row: must_stop()}
        instance = run.instance(inputs, base)
        run.outputs.check(instance.network, instance.class_names)
        guess = stored.as_guess(stored.load(base), instance) if base and warm else None
        result = solve(instance, parse_keywords(keywords.pop("gap"), keywords)[1], None, guess)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        with _replacing_run(folder) as scratch:
            writing.write(record_of(result), scratch, run.outputs)
            records.save(scratch, run.key, run.digest, result)
    except SpltError as error:
        return str(error)
    except Exception as error:  # Even a lack of memory, or a fault of ours, must leave the rest.
        return f"{type(error).__name__}: {error}"
    return None


class RunReply(NamedTuple):
    """What a run's task sends back."""

    failure: str | None
    files: dict[str, bytes] | None = None  # By name, if the task could not write them itself.


def as_task(supplies: Supplies, run: Run, warm: bool, folder: Path | None) -> RunReply:
    """Carry out a run for the executor. A worker is given no folder, and sends back the files."""
    inputs = supplies.inputs
    base = supplies.file
    if folder is not None:
        return RunReply(carry_out(run, inputs, base, warm, folder, supplies.must_stop))
    with tempfile.TemporaryDirectory(prefix="splt-") as scratch:
        folder = Path(scratch, "run")
        failure = carry_out(run, inputs, base, warm, folder, supplies.must_stop)
        if failure is not None:
            return RunReply(failure)
        files = {name: (folder / name).read_bytes() for name in records.files_in(folder)}
        return RunReply(None, files)


def keep(files: Mapping[str, bytes], folder: Path) -> None:
    """Put the files that a worker has sent in the place of the earlier run's."""
    with _replacing_run(folder) as scratch:
        for name, content in files.items():
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_bytes(content)
