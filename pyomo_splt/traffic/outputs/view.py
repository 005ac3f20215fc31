"""What the writers need of a result. `Result` calls them, so they cannot import it."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.solution import Iteration
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.outputs.counts import Validation
from pyomo_splt.traffic.outputs.stored import Stored
from pyomo_splt.traffic.scenario.instance import Instance


class ResultView(Protocol):
    network: Network
    zones: list[Id]
    notes: list[str]
    status: str
    history: list[Iteration]
    objective: float | None
    relative_gap: float | None
    iterations: int
    solve_seconds: float
    flow: Floats
    time: Floats
    volume_capacity: Floats
    _scenario: Instance
    _pricing: Any

    @property
    def class_flow(self) -> dict[str, Floats]: ...
    def _stored(self) -> Stored: ...
    def summary(self) -> dict[str, Any]: ...
    def table(self) -> dict[str, list[Any]]: ...
    def skims(
        self, traffic_class: str | None = None, *, intrazonal: float = 0.0, of: Sequence[str] = ()
    ) -> dict[str, Floats]: ...
    def demand(self, traffic_class: str | None = None) -> Demand: ...
    def routes(self) -> Iterator[Any]: ...
    def select_link(self, link: Any, *more: Any, match: str = "any") -> dict[str, Any]: ...
    def turn_flows(self) -> dict[str, list[Any]]: ...
    def proportionality(self) -> float: ...
    def compare_counts(self, counts: Any, by: str | None = None) -> Validation: ...
    def gradient(self, of: Any = "total_time") -> dict[str, Any]: ...
    def totals(self, by: str | None = None) -> dict[str, Any]: ...
    @property
    def _proportional(self) -> Any: ...
