"""Reading each of a study's inputs once, and knowing it by its content and not by its name."""

import os
import pickle
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.digests import digest
from pyomo_splt.core.errors import InputError, SpltError
from pyomo_splt.traffic.formats import change_rows, pairs
from pyomo_splt.traffic.formats.reading import read_demand
from pyomo_splt.traffic.instances.instance import as_network
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.result import Result, record_of
from pyomo_splt.traffic.studies import contents
from pyomo_splt.traffic.studies.runs import ChangedNetwork, Input


class DemandFile(NamedTuple):
    """A file, with keywords of `read_demand`."""

    path: Path
    keywords: tuple[tuple[str, Any], ...] = ()


def as_demand_file(source: object) -> DemandFile | None:
    """Return the file that a demand names, or None if the demand is data in memory."""
    if isinstance(source, DemandFile):
        return source
    if (
        isinstance(source, str | os.PathLike)
        and isinstance(path := os.fspath(source), str)
        and path
    ):
        return DemandFile(Path(path))
    return None


def _pickled(value: object, content: object) -> tuple[str, bytes]:
    """Return an input's name, which is the digest of its content, and the input as a pickle."""
    return digest(content), pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def pickled_demand(file: DemandFile, known_as: Path) -> tuple[str, bytes]:
    """Read a file of trips, and return its name and its pickle. Messages call the file `known_as`."""
    demand = read_demand(file.path, **dict(file.keywords))
    provenance = demand.provenance
    provenance.source = provenance.source.replace(str(file.path), str(known_as))
    provenance.notes = [note.replace(str(file.path), str(known_as)) for note in provenance.notes]
    return _pickled(demand, contents.of_demand(demand))


class InputReader:
    """Reads a study's inputs. `inputs` holds the pickle of each, by the digest of its content."""

    def __init__(self, network: Any, delays: Any) -> None:
        self.inputs: dict[str, bytes] = {}
        self.sound_networks: set[ChangedNetwork] = set()  # A worker has applied their changes.
        self._known: dict[Any, tuple[Any, Any]] = {}
        self._base = as_network(network, delays)
        self.name = self._base.name
        self.network = self._add(self._base, contents.of_network(self._base))

    def _add(self, value: Any, content: Any) -> Input:
        return self._keep(*_pickled(value, content))

    def _keep(self, name: str, pickled: bytes) -> Input:
        self.inputs.setdefault(name, pickled)
        return Input(name)

    def adopt(self, file: DemandFile, name: str, pickled: bytes) -> None:
        """Take a demand that a worker has read, so that its file is not read here."""
        self.once("demand", file, lambda: self._keep(name, pickled))

    def once(self, kind: Any, source: Any, read: Callable[[], Any]) -> Any:
        """What `read` gives, or its error, is remembered for this kind of use of the source."""
        if isinstance(source, str | os.PathLike):
            key: Any = kind, os.path.abspath(source)
        else:
            key = kind, source if isinstance(source, DemandFile) else id(source)
        if key not in self._known:
            try:
                # The source is kept, so that nothing else gets its id.
                self._known[key] = source, read()
            except (SpltError, OSError) as error:
                self._known[key] = source, InputError(str(error))
        if isinstance(found := self._known[key][1], InputError):
            raise found
        return found

    def demand(self, source: Any) -> Input:
        file = as_demand_file(source)

        def read() -> Input:
            if file:
                return self._keep(*pickled_demand(file, known_as=file.path))
            found = read_demand(source)
            return self._add(found, contents.of_demand(found))

        return self.once("demand", file or source, read)  # type: ignore[no-any-return]

    def changes(self, source: Any) -> Input:
        def read() -> Input:
            table = change_rows.load(self._base, source)
            return self._add(table, contents.of_changes(table))

        return self.once("changes", source, read)  # type: ignore[no-any-return]

    def costs(self, source: Any) -> Input:
        """Those of a demand model: a result, its folder, a matrix or a table."""

        def read() -> Input:
            if isinstance(source, Result):
                found: Any = stored.priced_pairs(record_of(source))
            elif pairs.is_folder(source):
                found = pairs.of_folder(source)
            elif isinstance(source, Mapping | np.ndarray | list):
                found = source
            else:
                return self.demand(source)
            return self._add(found, ("costs", found))

        return self.once("costs", source, read)  # type: ignore[no-any-return]
