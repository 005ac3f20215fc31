"""Links that lack a time or a capacity, which is no fault where no class may use them."""

from collections.abc import Callable

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import uses
from pyomo_splt.traffic.data.network import Network, describe, place_of
from pyomo_splt.traffic.data.network_data import Dialect

# The columns from which a time or a capacity can follow.
IN_A_TABLE = {"free_flow_time": "length and free_speed", "capacity": "lanes and --lane-capacity"}
_IN_GMNS = {
    "free_flow_time": "length and free_speed, or VDF_fftt1",
    "capacity": "capacity or VDF_cap1",
}


class Lacking(InputError):
    """A link that is open to all has no time or no capacity."""


def refusal(network: Network, link: int, where: str = "") -> str:
    """Return the message for a link that lacks a figure, though some class may use it."""
    column = network.data.blanks[link]
    is_gmns = network.data.conventions.dialect == Dialect.GMNS
    needs = _IN_GMNS[column] if is_gmns else f"it, or {IN_A_TABLE[column]}"
    where = where or place_of(network, link) or describe(network, link)
    return f"{where}: {column} is blank; give {needs}"


def refuse_open(network: Network, where: Callable[[int], str]) -> None:
    """Refuse the first link that lacks a figure and is open to all. `where` names a link's row."""
    for link in network.data.blanks:
        if network.uses is None or uses.is_open(network.uses[link]):
            raise Lacking(refusal(network, link, where(link)))
