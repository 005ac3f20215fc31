"""Which components a model may hold. Any other that could restrict the variables is refused."""

from collections.abc import Mapping

from pyomo.core import Block, Constraint, Objective, Piecewise, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, Component, ComponentData
from pyomo.core.base.constraint import ConstraintData

from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.by_rule.component import UnexpandedBlocks
from pyomo_splt.traffic.components.flows import UnexpandedFlows

_READ = {Block, Constraint, Objective, Suffix, UnexpandedFlows, UnexpandedBlocks}
# Components that cannot be deactivated only hold data, except these, which imply equations.
_IMPLY_ROWS = ("DerivativeVar", "Integral")
_GENERAL_ADVICE = "transform it into Constraints on a plain Block, or deactivate it"
_ADVICE = {
    "DerivativeVar": "discretise the model first",
    "Integral": "discretise the model first",
    "DriversAnswer": "only splt's solve() takes an Equilibrium",
    "Arc": "expand it with TransformationFactory('network.expand_arcs')",
}


def check_components(model: BlockData, *allowed: type) -> None:
    """Refuse an abstract model, and any active component of a type that is neither read nor `allowed`."""
    if not hasattr(model, "component_data_objects") or not hasattr(model, "is_constructed"):
        raise ModelError(f"expected a Pyomo model or Block, not {type(model).__name__}")
    if not model.is_constructed():
        raise ModelError(f"model '{model.name}' is abstract; pass model.create_instance(data)")
    unread = model.collect_ctypes() - _READ - set(allowed)
    for kind in sorted(unread, key=lambda kind: kind.__name__):
        if not (issubclass(kind, ActiveComponent) or kind.__name__ in _IMPLY_ROWS):
            continue
        component = next(iter(model.component_data_objects(kind, active=True)), None)
        if component is not None:
            raise ModelError(
                f"{kind.__name__} '{component.name}' is not a linear constraint or a plain "
                f"Block; {_ADVICE.get(kind.__name__, _GENERAL_ADVICE)}{piecewise_advice(component)}"
            )


def piecewise_advice(component: ComponentData) -> str:
    """Return how to do without a component that a Piecewise has made, or nothing for any other."""
    owner = component.parent_block()
    if owner is None or not isinstance(owner.parent_component(), Piecewise):
        return ""
    return (
        f". It comes from the Piecewise '{owner.name}', which needs only linear rows if it is a convex "
        'cost with pw_constr_type="LB", or a concave gain with pw_constr_type="UB"'
    )


def active_constraints(model: BlockData, guards: list[Component]) -> list[ConstraintData]:
    """Return the active constraints, less those of the components in `guards`.

    Pyomo's `component_data_objects` would spend most of its time walking the index sets.
    """
    left_out = set(map(id, guards))
    indexed = [c for c in model.component_objects(Constraint, active=True) if id(c) not in left_out]
    if any(c.is_reference() and not isinstance(c, Mapping) for c in indexed):
        every = (constraint for c in indexed for constraint in c.values() if constraint.active)
        return list({id(c): c for c in every}.values())  # References repeat other components.
    members = (c._data.values() if type(c._data) is dict else c.values() for c in indexed)
    return [constraint for group in members for constraint in group if constraint.active]
