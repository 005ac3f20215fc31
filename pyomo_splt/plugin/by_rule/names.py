"""The names of a block's variables and rows, which messages need after its Pyomo components are gone."""

import pickle
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, overload

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.component_namer import index_repr

from pyomo_splt.core.arrays import Ints
from pyomo_splt.plugin.reading.bounds import number_by_first_use


class Names(NamedTuple):
    """The names of a list of members of components, as arrays that like blocks have in common."""

    components: list[str]
    component_of: Ints  # By member.
    pickled_indices: Ints  # The bytes of the list of the members' indices.

    @staticmethod
    def of(members: Sequence[ComponentData]) -> tuple["Names", list[Component]]:
        """Return the members' names, and their distinct components."""
        parents = [member.parent_component() for member in members]
        first, component_of = number_by_first_use(np.fromiter(map(id, parents), np.int64))
        components = [parents[place] for place in first.tolist()]
        indices = np.frombuffer(bytearray(_pickled_indices(members)), np.uint8)
        names = [getattr(component, "name", "") for component in components]
        return Names(names, component_of, indices), components


def _pickled_indices(members: Sequence[ComponentData]) -> bytes:
    """Pickle the members' indices, or else their texts."""
    indices = [member.index() for member in members]
    try:
        return pickle.dumps(indices)
    except (AttributeError, TypeError, pickle.PicklingError):
        return pickle.dumps(list(map(str, indices)))


class StandIn:
    """Takes the place of a variable or a row, with the few attributes that a solve looks at."""

    __slots__ = ("_among", "_place")
    ctype = Constraint  # Messages ask only a row for its kind.
    expr = None
    value = None

    def __init__(self, among: "StandIns", place: int) -> None:
        self._among = among
        self._place = place

    @property
    def name(self) -> str:
        return self._among.name_of(self._place)

    def parent_component(self) -> str:
        """Return one and the same object for all members of a component."""
        names = self._among.names
        return names.components[names.component_of[self._place]]


class StandIns(Sequence[StandIn]):
    """Makes a stand-in for any of the named members on demand. Their names begin with `owner`."""

    def __init__(self, names: Names, owner: str) -> None:
        self.names = names
        self._owner = owner

    @cached_property
    def _indices(self) -> list[object]:
        return pickle.loads(self.names.pickled_indices.tobytes())

    def name_of(self, place: int) -> str:
        component = self.names.components[self.names.component_of[place]]
        index = self._indices[place]
        return f"{self._owner}.{component}{'' if index is None else index_repr(index)}"

    def __len__(self) -> int:
        return len(self.names.component_of)

    @overload
    def __getitem__(self, place: int) -> StandIn: ...

    @overload
    def __getitem__(self, place: slice) -> list[StandIn]: ...

    def __getitem__(self, place: int | slice) -> StandIn | list[StandIn]:
        if isinstance(place, slice):
            return [StandIn(self, i) for i in range(len(self))[place]]
        return StandIn(self, range(len(self))[place])
