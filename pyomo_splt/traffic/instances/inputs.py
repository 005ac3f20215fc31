"""What each step of building an instance reads."""

from typing import NamedTuple

from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.settings import Settings


class Inputs(NamedTuple):
    """A checked network with its delay functions and the settings. Each step adds its remarks to `notes`."""

    network: Network
    delays: Delays
    settings: Settings
    notes: list[str]

    def setting(self, name: str, of_class: float | None, demand: Demand) -> float | None:
        """Return a setting as the class gives it; or else the keywords, the demand's file or the network's file."""
        candidates = (
            of_class,
            getattr(self.settings, name),
            demand.defaults.get(name),
            self.network.defaults.get(name),
        )
        return next((value for value in candidates if value is not None), None)
