"""The keywords of `Flows` and `Equilibrium`, as types that an editor can check."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numvalue import NumericValue

from pyomo_splt.traffic.data.keywords import SettingKeywords

# A Pyomo expression, or a plain number where nothing varies.
Algebra: TypeAlias = NumericValue | float
# An expression for each of some links. The keys are Any, as a Mapping's key type must match exactly.
ByLink: TypeAlias = Mapping[Any, Algebra] | IndexedComponent


class FlowsKeywords(SettingKeywords, total=False):
    """The keywords that shape a traffic model, and the links' figures that are expressions."""

    extra_cost: ByLink | None
    capacity: ByLink | None
    free_flow_time: ByLink | None


class EquilibriumKeywords(FlowsKeywords, total=False):
    """The keywords of a `Flows`, and the links that a design may build."""

    built: ByLink | None
