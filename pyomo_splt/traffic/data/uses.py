"""Which classes a link is open to, by GMNS's allowed_uses and use groups."""

import re
import unicodedata

import numpy as np

from pyomo_splt.core.arrays import Ints
from pyomo_splt.traffic.data.demand import DEFAULT_USE, TrafficClass
from pyomo_splt.traffic.data.names import lowered
from pyomo_splt.traffic.data.network import Network

_CARS = {"auto", "car", "sov", "drive"}  # Names for one use.


def split(text: str) -> set[str]:
    return {folded(use.strip()) for use in re.split("[,;|]", text)} - {""}


def folded(use: str) -> str:
    """Case matters only in a mode's letter."""
    use = unicodedata.normalize("NFC", use)
    return use if len(use) == 1 else lowered(use)


def is_open(text: str) -> bool:
    """Whether these allowed uses bar nobody."""
    return not split(text) or "all" in split(text)


class Uses:
    def __init__(self, network: Network) -> None:
        self.network = network
        groups = network.data.groups
        self._allowed: dict[str, set[str]] = {}
        named = map(self.members, set(network.uses or ()))
        self.known: set[str] = set().union(*named, *groups.values(), groups)

    def members(self, text: str) -> set[str]:
        if text not in self._allowed:
            allowed = self._allowed.setdefault(text, split(text))
            groups = self.network.data.groups
            while more := {use for name in allowed for use in groups.get(name, ())} - allowed:
                allowed |= more
        return self._allowed[text]

    def bars(self, text: str, use: str) -> bool:
        """Whether these allowed uses leave that one out."""
        allowed = self.members(text)
        return bool(allowed) and allowed.isdisjoint(self.names(use) | {"all"})

    def of(self, traffic_class: TrafficClass) -> str:
        """A class that names no use has its own name for one, if the network knows that name."""
        name, use = (self._as_known(str(word)) for word in (traffic_class.name, traffic_class.use))
        unnamed = type(traffic_class.use) is type(DEFAULT_USE) and name != "all"
        return name if unnamed and name in self.known else use

    def _as_known(self, use: str) -> str:
        other = use.swapcase()
        return (
            other
            if len(use) == 1 and use not in self.known and other in self.known
            else folded(use)
        )

    @staticmethod
    def names(use: str) -> set[str]:
        return _CARS if use in _CARS else {use}

    def barred(self, use: str) -> Ints:
        if self.network.uses is None:
            return np.zeros(len(self.network.tail), bool)
        shut = {text: self.bars(text, use) for text in set(self.network.uses)}
        return np.array([shut[text] for text in self.network.uses])
