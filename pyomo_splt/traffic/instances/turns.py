"""Turn penalties and bans: what the files and the settings say, settled for each class."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, offsets
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.options import suggestion
from pyomo_splt.traffic.data.demand import TrafficClass
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.network_data import Movement
from pyomo_splt.traffic.data.settings import Settings
from pyomo_splt.traffic.data.uses import Uses
from pyomo_splt.traffic.formats import movements


def all_turns(network: Network) -> tuple[Ints, Ints]:
    """Each pair of links that meet at a node with through traffic, in order of the pair."""
    through = np.array([node not in network.no_through for node in network.nodes])
    leaving = np.argsort(network.tail, kind="stable")
    first = offsets(np.bincount(network.tail, minlength=len(through))).astype(int)
    counts = np.where(through, np.diff(first), 0)[network.head]
    start = np.repeat(first[network.head] - (np.cumsum(counts) - counts), counts)
    return np.repeat(np.arange(len(counts)), counts), leaving[start + np.arange(counts.sum())]


class Turns:
    """Each class's penalty for every turn. A penalty is a time, and is infinite for a ban."""

    def __init__(
        self, network: Network, classes: Sequence[TrafficClass], settings: Settings
    ) -> None:
        self._network = network
        self._settings = settings
        self.notes: list[str] = []
        self._of_network: list[Movement] = []
        if settings.turns is not False:
            self._of_network = network.data.movements
            self.notes += network.provenance.movement_notes
        self._given: list[Movement] = []
        if settings.turns is not None and settings.turns is not False:
            self._given = movements.read(settings.turns, network, self.notes)
        self._rows = [*self._of_network, *self._given]
        if settings.listed_turns_only and not self._rows:
            raise OptionError("listed_turns_only needs turns, or a GMNS movement.csv")
        names = [traffic_class.name for traffic_class in classes]
        for row in self._given:
            if row.traffic_class not in ("", *names):
                unknown = f"{row.traffic_class!r}{suggestion(row.traffic_class, names)}"
                raise InputError(f"{row.where}: there is no class {unknown}")
        if others := sorted({row.traffic_class for row in self._of_network} - {"", *names}):
            self.notes.append(
                f"movement.csv has turns for classes that are not assigned: {listed(others)}"
            )
        self._listed = dict(zip(names, map(self._listed_for, classes), strict=True))

    def _listed_for(self, traffic_class: TrafficClass) -> dict[tuple[int, int], float]:
        """Return a class's penalty for each listed turn.

        Several rows for one turn are its lanes, and the best counts. A row for the class overrides one for all.
        """
        uses = Uses(self._network)
        found = dict[tuple[int, int], float]()
        use = uses.of(traffic_class)
        for rows, name in product((self._of_network, self._given), ("", traffic_class.name)):
            least: dict[tuple[int, int], float] = {}
            for row in rows:
                if row.traffic_class == name:
                    penalty = np.inf if row.uses and uses.bars(row.uses, use) else row.penalty
                    least[row[:2]] = min(penalty, least.get(row[:2], np.inf))
            found |= least
        if self._settings.ban_u_turns:
            found |= {row[:2]: np.inf for row in self._rows if row.u_turn}
        return found

    def penalty(self, name: str, before: Ints, after: Ints) -> Floats:
        """Return one class's penalties for the turns between these links. A link of -1 is the end of a trip."""
        n = self._network
        known = self._listed[name]
        real = (before >= 0) & (after >= 0)
        pairs = zip(before.tolist(), after.tolist(), strict=True)
        penalty = np.array([known.get(pair, np.nan) for pair in pairs], float)
        if self._settings.listed_turns_only:
            covered = [n.head[row.before] for row in self._rows]
            mentioned = {row[:2] for row in self._given}
            for k in np.flatnonzero(np.isnan(penalty) & np.isin(n.head[before], covered)).tolist():
                penalty[k] = 0.0 if (before[k], after[k]) in mentioned else np.inf
        if self._settings.ban_u_turns:
            penalty[n.tail[before] == n.head[after]] = np.inf
        return np.where(real & ~np.isnan(penalty), penalty, 0.0)

    def junctions(self) -> Ints:
        """The nodes at which some turn is not free for all."""
        if not (self._rows or self._settings.ban_u_turns):
            return np.zeros(0, int)
        before, after = all_turns(self._network)
        special = np.any([self.penalty(name, before, after) for name in self._listed], axis=0)
        return np.unique(self._network.head[before[special]])
