"""Writing out the `Flows` or the `Blocks` of an integer model, since the master needs every row."""

from typing import NamedTuple

import numpy as np
from pyomo.core import TransformationFactory
from pyomo.core.base.block import BlockData

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import ModelError
from pyomo_splt.hiding import Hiding
from pyomo_splt.plugin.by_rule.written_out import WrittenOut
from pyomo_splt.plugin.reading.clock import no_collection
from pyomo_splt.plugin.reading.flatten import FlatModel, flatten
from pyomo_splt.traffic.components.component import instance_of
from pyomo_splt.traffic.components.flows import unexpanded

MOST_WRITTEN_OUT = 100_000  # Hidden variables. Branch and bound seldom ends on more.


class Explicit(NamedTuple):
    """Holds a model with no hidden rows, and where the variables of the typed model lie in it."""

    flat: FlatModel
    typed_columns: Ints
    own_columns: Ints  # The same variables' columns in `flat`.

    def point(self, typed_x: Floats, rest: Floats) -> Floats:
        """Return a point of the typed model as one of `flat`, whose further variables come from `rest`."""
        x = rest.copy()
        x[self.own_columns] = typed_x[self.typed_columns]
        return x


def has_integers(typed: FlatModel) -> bool:
    """Return whether the model, or a block of one of its Blocks, has a free integer variable."""
    blocks = (block for pooled in typed.pooled for block in pooled.blocks.values())
    return len(typed.integers) > 0 or any(block.has_integers for block in blocks)


def _refusal(component: Hiding, why: str) -> ModelError:
    return ModelError(
        f"{type(component).__name__} '{component.name}' must be written out, since the model has "
        f"integer variables, but {why}"
    )


def _check_size(component: Hiding, count: int) -> None:
    if count > MOST_WRITTEN_OUT:
        why = (
            f"that takes {count:,} variables, and the limit is {MOST_WRITTEN_OUT:,}. Fix or relax "
            "the integers, or insist with TransformationFactory('splt.expand')"
        )
        raise _refusal(component, why)


def with_blocks_written_out(outer: FlatModel) -> WrittenOut:
    """Write out the model's Blocks, or refuse them."""
    count = 0
    for pooled in outer.pooled:
        count += sum(block.variables for block in pooled.blocks.values())
        _check_size(pooled.component, count)
        if outer.hidden:
            why = "the model has a Flows too. Apply TransformationFactory('splt.expand') first"
            raise _refusal(pooled.component, why)
        if pooled.columns[-1] in outer.integers:
            raise _refusal(pooled.component, "its cost is an integer variable itself")
    return WrittenOut(outer)


def explicit(model: BlockData, typed: FlatModel) -> Explicit:
    """Return the model with its Flows written out, which is done in a copy. It must have no Blocks."""
    if not typed.hidden:
        columns = np.arange(len(typed.variables))
        return Explicit(typed, columns, columns)
    _check_flows(model, typed)
    copies: dict[int, object] = {}  # By the id of the original.
    copy = model.clone(copies)
    TransformationFactory("splt.expand").apply_to(copy)
    with no_collection():
        flat = flatten(copy, typed.clock, typed.conventions, in_full=True)
    twins = (copies.get(id(variable), variable) for variable in typed.variables)
    places = np.array([flat.column.get(id(twin), -1) for twin in twins])
    shared = np.flatnonzero(places >= 0)
    # The typed model's order of the integers is kept, so that a choice means the same in both.
    if set(places[typed.integers].tolist()) != set(flat.integers.tolist()):
        raise _refusal(typed.hidden[0].flows, "that would lose one of them")
    flat.integers = places[typed.integers]
    return Explicit(flat, shared, places[shared])


def _check_flows(model: BlockData, typed: FlatModel) -> None:
    """Refuse a Flows that cannot be written out."""
    inside = unexpanded(model)
    count = 0
    for hidden in typed.hidden:
        flows = hidden.flows
        instance = instance_of(flows)
        if flows not in inside:
            raise _refusal(flows, f"it lies outside '{model.name}'")
        instance.needs_cheapest_routes(_refusal(flows, "its route_choice does not allow that"))
        count += len(instance.origins) * len(instance.layout.tail)
        _check_size(flows, count)
