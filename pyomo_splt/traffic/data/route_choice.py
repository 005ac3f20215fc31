"""Logit route choice, as the user asks for it."""

from dataclasses import dataclass

from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.values import is_number, plain


@dataclass(frozen=True)
class Logit:
    """Each pair's trips share its efficient routes in proportion to exp(−theta × cost).

    `theta` is per unit of cost: with 1 and costs in minutes, a route that is a minute dearer gets 37% of the other's
    trips. A route is efficient if each link leads further from the origin, by the class's cost at free flow.
    """

    theta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "theta", plain(self.theta))
        if not (is_number(self.theta) and 1e-100 <= self.theta <= 1e100):
            raise OptionError(
                f"Logit's theta must be a number above 0, from 1e-100 to 1e100, not {self.theta!r}; "
                "without route_choice every trip takes a cheapest route"
            )
