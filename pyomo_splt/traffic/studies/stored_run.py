"""A run that is opened from its folder, without the study's inputs."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.solution import Iteration
from pyomo_splt.traffic.formats.written import read_written
from pyomo_splt.traffic.outputs import travel
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.studies import records, sketches
from pyomo_splt.traffic.studies.records import FinishedRun

_LINKS = "links.csv"


class StoredRun:
    """One run of a study that `read_study` has opened.

    It has the figures of a `Result`, and stands for its folder in `compare` and as a ``warm_start``.
    Skims, routes and other analyses need the inputs. For those, run the study into the same folder,
    which solves nothing again.

    Attributes
    ----------
    folder : pathlib.Path
        The run's folder.
    network : Network
        The links with their ids, lines and other columns. Capacities and the like are NaN.
    flow, time, cost, volume_capacity, shadow_price : ndarray
        As in a `Result`.
    class_flow, class_cost : dict of str to ndarray
        As in a `Result`.
    status, objective, lower_bound, relative_gap, iterations, solve_seconds, history, notes
        As in a `Result`.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> _ = traffic.Study(roads, {"am": {("home", "work"): 1000}}).run("study")
    >>> traffic.read_study("study")["base", "am"].time.round(1).tolist()
    [11.5]
    """

    def __init__(self, run: FinishedRun) -> None:
        record = run.record()
        records.check_files(run.folder, record, record.files.keys() & {_LINKS})
        table = read_written(run.folder / _LINKS)
        self._columns = {
            name: np.array(cells, float)
            for name, cells in table.items()
            if name not in ("from", "to", "link_id")
        }
        self._summary = record.summary
        self.folder = run.folder
        self.network = sketches.network_of(run)

        self.flow: Floats = self._columns["flow"]
        self.time: Floats = self._columns["time"]
        self.cost: Floats = self._columns["cost"]
        self.volume_capacity: Floats = self._columns["volume_capacity"]
        self.shadow_price: Floats = self._columns.get("shadow_price", np.zeros(len(self.flow)))
        self.class_flow = record.class_flow
        self.class_cost: dict[str, Floats] = {
            name: self._columns.get(f"cost_{name}", self.cost) for name in self.class_flow
        }

        self.status: str = record.summary["status"]
        self.objective: float | None = record.summary["objective"]
        self.lower_bound: float | None = record.summary["lower_bound"]
        self.relative_gap: float | None = record.summary["relative_gap"]
        self.iterations: int = record.summary["iterations"]
        self.solve_seconds: float = record.summary["solve_seconds"]
        self.history = [Iteration(**row) for row in record.header["history"]]
        self.notes: list[str] = list(record.summary["notes"])

    def summary(self) -> dict[str, Any]:
        """Return the contents of the run's summary.json."""
        return copy.deepcopy(self._summary)

    def table(self) -> dict[str, list[Any]]:
        """Return the columns of the run's links.csv."""
        return travel.link_table(self.network.links, self.network.link_ids, self._columns)

    def __fspath__(self) -> str:
        return str(self.folder)

    if not TYPE_CHECKING:  # A type checker should still catch a misspelt name.

        def __getattr__(self, name: str) -> Any:
            message = f"a StoredRun has no {name!r}"
            if hasattr(Result, name) and not name.startswith("_"):
                message += ", which needs the study's inputs; run the study into the same folder"
            raise AttributeError(message)
