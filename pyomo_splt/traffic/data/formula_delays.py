"""A formula, given the columns of the links that choose it."""

from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.options import suggestion
from pyomo_splt.traffic.data import enclosures
from pyomo_splt.traffic.data.formulas import Curve, Formula, Row
from pyomo_splt.traffic.data.names import LINK_NAMES, simplify
from pyomo_splt.traffic.data.network import COLUMNS, Network, describe, refuse_defaulted

_BUILT_IN = {alias: name for name in COLUMNS for alias in LINK_NAMES[name]} | {
    "t0": "free_flow_time"
}


def column_of(network: Network, name: str) -> Floats | None:
    """A column of the file that was not read comes before another name for one that was."""
    attributes = {simplify(key): values for key, values in network.data.attributes.items()}
    if name not in COLUMNS and simplify(name) in attributes:
        return attributes[simplify(name)]
    return getattr(network, _BUILT_IN[simplify(name)]) if simplify(name) in _BUILT_IN else None


def reads_capacity(formula: Formula) -> bool:
    return any(_BUILT_IN.get(simplify(name)) == "capacity" for name in formula.variables)


class FormulaDelay(NamedTuple):
    name: str
    links: Ints
    rows: list[Row]  # Their operands follow `links`.

    @staticmethod
    def of(formula: Formula, network: Network, links: Ints) -> "FormulaDelay":
        def value_of(name: str) -> Any:
            if name == "flow":
                return Curve(Row(T.AFFINE, 1.0, network.preload[links]))
            values = column_of(network, name)
            if values is None:
                known = [*COLUMNS, "flow", *map(str.lower, network.data.attributes)]
                raise InputError(
                    f"the formula of the delay {formula.name!r} uses {name!r}, which is no column "
                    f"of numbers in network {network.name}{suggestion(name, known)}"
                )
            if name in COLUMNS or simplify(name) not in map(simplify, network.data.attributes):
                refuse_defaulted(
                    network, _BUILT_IN[simplify(name)], links, f"its delay {formula.name!r}"
                )
            blank = links[np.isnan(values[links])]
            if len(blank):
                raise InputError(
                    f"{describe(network, blank[0])} has no number for {name}, which its delay "
                    f"{formula.name!r} needs"
                )
            return values[links]

        rows = [
            Row(row.operation, *(np.broadcast_to(x, len(links)) for x in row[1:]))
            for row in formula.curve(value_of).rows
        ]
        return FormulaDelay(formula.name, links, rows)

    def as_power(self) -> tuple[Ints, Floats, Floats, Floats, Floats]:
        """Flags for links whose time is base + rise·(flow/capacity)^power, and those four arrays."""
        zero = np.zeros(len(self.links))
        one = np.ones(len(self.links))
        rest = self.rows[1:]
        found = []
        for default in (Row(T.TIMES, one, zero), Row(T.RAISE, one), Row(T.TIMES, one, zero)):
            present = bool(rest) and rest[0].operation == default.operation
            found.append(rest.pop(0) if present else default)
        inner, (_, power, _), outer = found
        if len(self.rows) == 2 and inner is self.rows[1]:
            inner, outer = outer, inner
        fits = np.isfinite([*inner[1:], power, *outer[1:]]).all(axis=0) & (not rest)
        fits &= (inner.a >= 0) & (inner.b == 0) & (power >= 0) & (outer.a >= 0)
        curved = fits & (inner.a > 0) & (power > 0)
        base = outer.b + np.where(power == 0, outer.a, 0.0)
        capacity = 1 / np.where(curved, inner.a, 1.0)
        power = np.where(curved, power, 1.0)
        return fits, base, np.where(curved, outer.a, 0.0), capacity, power

    def only(self, kept: Ints) -> "FormulaDelay":
        rows = [Row(operation, a[kept], b[kept]) for operation, a, b in self.rows]
        return FormulaDelay(self.name, self.links[kept], rows)

    def time(self, flow: Floats) -> Floats:
        """For its links, given the flows on all."""
        return enclosures.time_at(self.rows, np.arange(len(self.links)), flow[self.links])

    def tapes(self) -> dict[int, list[Any]]:
        """The time of each link, in the rows of `core/terms.py`."""
        table = np.zeros((len(self.links), len(self.rows), 5))
        for i, row in enumerate(self.rows):
            table[:, i, 0], table[:, i, 1], table[:, i, 2] = row
        return dict(zip(self.links.tolist(), table.tolist(), strict=True))

    def check(self, network: Network, most: float) -> None:
        """Refuse a time that has no value, or falls, at some flow up to `most`."""
        empty = self.time(np.zeros(len(network.tail)))
        if not np.isfinite(empty).all():
            i = int(np.isfinite(empty).argmin())
            raise self._refusal(network, i, f"is {empty[i]} with no flow")
        if found := enclosures.find_fall(self.rows, most):
            i, *flows = found
            before, after = enclosures.time_at(self.rows, np.array([i, i]), np.array(flows))
            low, high = np.add(flows, network.preload[self.links[i]])
            if np.isnan([before, after]).any():
                where = low if np.isnan(before) else high
                raise self._refusal(network, i, f"has no value at a flow of {where:g}")
            raise self._refusal(
                network,
                i,
                f"falls from {before:.12g} to {after:.12g} as the flow rises from {low:g} to {high:g}",
            )

    def _refusal(self, network: Network, i: int, why: str) -> InputError:
        return InputError(f"{describe(network, self.links[i])}: its delay {self.name!r} {why}")
