"""Names for the kinds of value that the public functions accept.

pandas and networkx are described by what we use of them, so that neither has to be imported.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Protocol, TextIO, TypeAlias

from pyomo_splt.core.files import PathLike


class Frame(Protocol):
    """A pandas or GeoPandas frame."""

    @property
    def columns(self) -> Any: ...

    @property
    def iloc(self) -> Any: ...


class Graph(Protocol):
    """A networkx graph."""

    @property
    def edges(self) -> Any: ...

    @property
    def nodes(self) -> Any: ...


class ReferenceSystem(Protocol):
    """A pyproj.CRS."""

    def to_wkt(self) -> str: ...


# A link's id, its two nodes as a pair, or those as the text "from>to".
LinkName: TypeAlias = Hashable
# A CSV file, Parquet, a GIS layer or a frame.
TableSource: TypeAlias = PathLike | Frame
# Tables of changes, which apply in turn.
Changes: TypeAlias = TableSource | Sequence[TableSource]
# A number for each (origin, destination). The keys are Any, as a Mapping's key type must match exactly.
ByPair: TypeAlias = Mapping[Any, float]
# Whether to print the log; or a stream for it, or a function that takes each line.
Tee: TypeAlias = bool | TextIO | Callable[[str], object]
# A table of traffic counts, or the vehicles that were counted on each link.
CountsSource: TypeAlias = TableSource | Mapping[Any, float]
