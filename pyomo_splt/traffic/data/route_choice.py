"""Logit route choice, as the user asks for it."""

from dataclasses import dataclass

from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.values import is_number, plain


@dataclass(frozen=True)
class Logit:
    """Route choice in which a pair's trips share its routes in proportion to exp(−theta × cost).

    Only *efficient* routes are used: those on which each link leads further from the origin, by
    the class's cost at free flow.

    Parameters
    ----------
    theta : float
        The sensitivity to one unit of cost. With 1 and costs in minutes, a route that is a minute
        dearer gets 37% of the other's trips.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> roads.add_edge("home", "bridge", free_flow_time=5, capacity=1000)
    >>> roads.add_edge("bridge", "work", free_flow_time=6, capacity=1000)
    >>> result = traffic.assign(roads, {("home", "work"): 100}, route_choice=traffic.Logit(1))
    >>> result.flow.round().tolist()
    [73.0, 27.0, 27.0]
    """

    theta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "theta", plain(self.theta))
        if not (is_number(self.theta) and 1e-100 <= self.theta <= 1e100):
            raise OptionError(
                f"Logit's theta must be a number above 0, from 1e-100 to 1e100, not {self.theta!r}; "
                "without route_choice every trip takes a cheapest route"
            )
