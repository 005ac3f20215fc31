"""Demand that answers to congestion: three models, each a convex term on every listed pair's trips.

With c a pair's least cost, the term's slope is −c where the model holds, less any multipliers of totals.
"""

import math
import re
import shlex
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.options import suggestion
from pyomo_splt.core.problem import ENTROPY, LOGIT, POWER, Utility

# Skims mark a mode that does not serve a pair with 1e20, often in single precision.
_NO_SERVICE = 1e19


class PairTerms(NamedTuple):
    """The terms of one origin's pairs: utility(q) + cost·q + constant, for q in passenger-car equivalents."""

    utility: Utility
    cost: Floats
    lower: Floats
    upper: Floats
    constant: float = 0.0

    def value(self, q: Floats) -> float:
        family, size, weight, power = self.utility[:4]
        if family == POWER:
            growth = np.log(q / size)
            utility = -size * (
                np.expm1((power + 1) * growth) / (power + 1) if power != -1 else growth
            )
        else:
            utility = _x_log(q, size) + (_x_log(size - q, size) if family == LOGIT else -q)
        return float((weight * utility + self.cost * q).sum()) + self.constant

    def slope(self, q: Floats) -> Floats:
        family, size, weight, power = self.utility[:4]
        if family == POWER:
            return self.cost - weight * (np.maximum(q, 1e-100) / size) ** power
        rest = np.maximum(size - q, 1e-100) if family == LOGIT else size
        return self.cost + weight * np.log(np.maximum(q, 1e-100) / rest)

    def response(self, cost: Floats) -> Floats:
        """The trips that the model has at these costs."""
        family, size, weight, power = self.utility[:4]
        with np.errstate(all="ignore"):
            scaled = (cost + self.cost) / weight
            if family == POWER:
                return size * scaled ** (1 / power)
            trips = size * (1 / (1 + np.exp(scaled)) if family == LOGIT else np.exp(-scaled))
        return np.clip(trips, self.lower, self.upper)


def _x_log(x: Floats, size: Floats | float) -> Floats:
    return x * np.log(np.where(x > 0, x / size, 1.0))


def _check_sign(model: Any, name: str, sign: int, why: str) -> None:
    value = values.plain(getattr(model, name))
    object.__setattr__(model, name, value)
    if not (values.is_number(value) and 0 < sign * value < math.inf):
        side = "above" if sign > 0 else "below"
        raise OptionError(
            f"{type(model).__name__}'s {name} must be a number {side} 0, not {value!r}: {why}"
        )


def _check_costs(model: "DemandModel") -> None:
    name, source = model._costs
    if isinstance(values.plain(source), int | float | bytes | set) or callable(source):
        wanted = "a result, its folder, or a cost for each pair"
        raise values.refusal(source, f"{type(model).__name__}'s {name}", wanted)


@dataclass(frozen=True, eq=False)
class Gravity:
    """A demand model in which travellers choose their destinations: trips ∝ exp(−beta × cost).

    Only the listed pairs get trips, and the listed totals of each zone are kept.

    Parameters
    ----------
    beta : float
        The sensitivity to one unit of cost.
    totals : {"both", "origins"}, default "both"
        Keep the totals of both origins and destinations, or of the origins alone.
    base : Result or path, optional
        An earlier result, or its folder. The model then pivots: at the base's costs it gives back
        the listed trips.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> roads.add_edge("home", "mall", free_flow_time=20, capacity=1000)
    >>> trips = {("home", "work"): 50, ("home", "mall"): 50}
    >>> model = traffic.Gravity(0.1, totals="origins")
    >>> traffic.assign(roads, trips, demand_model=model).flow.round().tolist()
    [73.0, 27.0]
    """

    beta: float
    totals: str = "both"
    base: Any = None

    def __post_init__(self) -> None:
        _check_sign(self, "beta", 1, "trips fall as exp(-beta * cost)")
        values.one_of(self.totals, "Gravity's totals", ("both", "origins"))
        _check_costs(self)

    @property
    def _costs(self) -> tuple[str, Any]:
        return "base", self.base

    def _terms(self, listed: Floats, pce: float, costs: Floats | None) -> PairTerms:
        none = np.broadcast_to(0.0, len(listed))
        size = pce if costs is None else listed
        utility = Utility(ENTROPY, size, 1 / self.beta, totals=self.totals)
        return PairTerms(
            utility, none if costs is None else -costs, none, np.broadcast_to(np.inf, len(listed))
        )


@dataclass(frozen=True, eq=False)
class ModeChoice:
    """A demand model in which a logit shares the travellers between the road and another mode.

    The listed trips are all the travellers. The road's share is
    1 / (1 + exp(beta × (cost − other_cost))).

    Parameters
    ----------
    beta : float
        The sensitivity to one unit of cost.
    other_cost : mapping, path, frame or array
        The other mode's cost for each pair. A cost of 1e20 or infinity leaves no choice.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> model = traffic.ModeChoice(0.1, {("home", "work"): 20})
    >>> traffic.assign(roads, {("home", "work"): 100}, demand_model=model).flow.round().tolist()
    [73.0]
    """

    beta: float
    other_cost: Any

    def __post_init__(self) -> None:
        _check_sign(self, "beta", 1, "a mode's share falls as exp(-beta * cost)")
        _check_costs(self)
        if self.other_cost is None:
            raise OptionError("ModeChoice needs other_cost, the other mode's cost for each pair")

    @property
    def _costs(self) -> tuple[str, Any]:
        return "other_cost", self.other_cost

    def _terms(self, listed: Floats, pce: float, costs: Any) -> PairTerms:
        captive = costs >= _NO_SERVICE
        other = np.where(captive, 0.0, costs)
        utility = Utility(LOGIT, listed, 1 / self.beta)
        return PairTerms(utility, -other, listed * captive, listed, float((listed * other).sum()))


@dataclass(frozen=True, eq=False)
class Elastic:
    """A demand model in which trips = listed × (cost / base cost) ** elasticity.

    Parameters
    ----------
    elasticity : float
        A negative number. With -0.5, a cost that is 2% higher loses 1% of the trips.
    base : Result or path
        An earlier result, or its folder, at whose costs the listed trips are made.

    Examples
    --------
    A road that is four times as quick draws twice the trips.

    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> trips = {("home", "work"): 100}
    >>> model = traffic.Elastic(-0.5, base=traffic.assign(roads, trips))
    >>> roads["home"]["work"]["free_flow_time"] = 2.5
    >>> traffic.assign(roads, trips, demand_model=model).flow.round().tolist()
    [200.0]
    """

    elasticity: float
    base: Any

    def __post_init__(self) -> None:
        _check_sign(self, "elasticity", -1, "trips fall as their cost rises")
        _check_costs(self)
        if self.base is None:
            raise OptionError(
                "Elastic needs base, the result at whose costs the listed trips are made"
            )

    @property
    def _costs(self) -> tuple[str, Any]:
        return "base", self.base

    def _terms(self, listed: Floats, pce: float, costs: Any) -> PairTerms:
        none, endless = (np.broadcast_to(value, len(listed)) for value in (0.0, np.inf))
        return PairTerms(Utility(POWER, listed, costs, 1 / self.elasticity), none, none, endless)


DemandModel = Gravity | ModeChoice | Elastic
_BY_NAME: dict[str, Any] = {"gravity": Gravity, "modechoice": ModeChoice, "elastic": Elastic}


def cost_source(model: DemandModel) -> tuple[str, Any]:
    """Return the name of the field that holds a model's costs for each pair, and what it holds."""
    return model._costs


def pair_terms(model: DemandModel, listed: Floats, pce: float, costs: Floats | None) -> PairTerms:
    """Return the terms of one origin's pairs, given their listed trips and the model's costs."""
    return model._terms(listed, pce, costs)


def parse(text: str, folder: Path) -> DemandModel:
    """From words such as "gravity beta=0.1 base=results". Paths are relative to the folder."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split = True
    words.escape = ""
    words.commenters = ""
    try:
        name, *settings = list(words) or [""]
    except ValueError:
        raise OptionError(f"the demand model {text!r} has a quote that is not closed") from None
    if (kind := _BY_NAME.get(key := re.sub("[-_]", "", name.lower()))) is None:
        raise OptionError(
            f"a demand model is gravity, mode-choice or elastic, not {name!r}{suggestion(key, _BY_NAME)}"
        )
    names = [field.name for field in fields(kind)]
    given: dict[str, Any] = dict.fromkeys(names[: 1 if kind is Gravity else 2])
    for setting in settings:
        key, equals, value = setting.partition("=")
        if (key := key.replace("-", "_")) not in names or not (equals and value):
            raise OptionError(
                f"{name} takes {', '.join(f'{name}=...' for name in names)}, not {setting!r}"
            )
        given[key] = folder / value if key in ("base", "other_cost") else _as_number(value)
    return kind(**given)  # type: ignore[no-any-return]


def _as_number(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text
