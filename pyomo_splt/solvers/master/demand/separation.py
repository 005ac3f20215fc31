"""Taking the demand side out of a problem, and putting it back into the solution.

The trips go, and so do the terms that they have to themselves and the coupling rows that can be projected on.
A variable in no block's rows goes too if it shares such a row, as the travellers by bus do. Blocks and terms
keep their numbers: what has gone is left empty.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, indices, offsets
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.problem import ENTROPY, LOGIT, Graph, LinearBlock, NetworkBlock, Problem, Trips
from pyomo_splt.core.products import add_combination
from pyomo_splt.core.solution import Balance, Solution
from pyomo_splt.solvers.master.demand import utilities as U
from pyomo_splt.solvers.master.demand.families import Holder
from pyomo_splt.solvers.master.demand.rows import TripRows
from pyomo_splt.solvers.master.demand.side import Choice, DemandSide, Gap

_NOTHING = Graph(1, indices([]), indices([]), np.zeros(0), Sparse.of([0], [], []))


class Separation:
    def __init__(self, whole: Problem) -> None:
        self.whole, table = whole, whole.terms.table
        self._in_graphs, self._entries = _uses(whole)
        rows = (table[:, T.KIND] == T.PENALTY) & (table[:, T.LOW] == table[:, T.HIGH])
        rows &= ~self._in_graphs & _touched(whole, lambda block: getattr(block, "trips", None))
        for families in (
            2,
            1,
            0,
        ):  # Rows that cannot be kept stay coupling rows, which can prove that.
            self._gather(rows & (families > 0), families)
            if (first := self.side.nearest(self._listed())) is not None:
                self.first = first
                break
        else:
            raise ModelError(
                "no trips within their bounds can keep the listed totals of their demand model"
            )
        self.problem = self._rest()

    def _gather(self, rows: Ints, families: int) -> None:
        whole = self.whole
        self._owners = [_variables_of(block, rows) for block in whole.blocks]
        parts = [own for own in self._owners if own is not None]
        ends = offsets([0 if own is None else len(own.cost) for own in self._owners]).astype(int)
        lower, upper, cost = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("lower", "upper", "cost")
        )
        totals = Sparse.join([own.totals for own in parts])
        self._private = (self._entries == 1) & (np.bincount(totals.idx, minlength=len(rows)) == 1)
        self._private &= whole.terms.table[:, T.KIND] != T.PENALTY
        self._holder = holder = Holder(whole, ends, totals, rows, families)
        own, shared = (
            _only(totals, kept[totals.idx])
            for kept in (self._private, ~self._private & ~holder.held)
        )
        variables = _with_poles(
            U.Variables(lower, upper, *_utilities(parts, lower, upper), own, whole.terms), whole
        )
        scale = _scale(whole, holder, lower, upper)
        projected = TripRows(*holder.families, len(cost), scale)
        self.side = DemandSide(
            variables, cost, shared, projected, ends, holder.ceiling(lower, upper), scale
        )

    def _listed(self) -> Floats:
        known = [getattr(block, "listed", None) for block in self.whole.blocks]
        self.has_start = all(
            q is not None
            for q, own in zip(known, self._owners, strict=True)
            if isinstance(own, Trips)
        )
        listed = np.concatenate(
            [
                np.full(len(own.cost), np.nan) if q is None else q
                for q, own in zip(known, self._owners, strict=True)
                if own
            ]
        )
        v = self.side.variables
        margin = 0.1 * np.minimum(v.upper - v.lower, self.side.scale) * (v.steep != 0)
        return np.where(np.isnan(listed), np.clip(0.0, v.lower + margin, v.upper - margin), listed)

    def _rest(self) -> Problem:
        whole, terms = self.whole, self.whole.terms.copy()
        terms.table[self._private] = T.power_terms([0.0]).table
        terms.table[self._holder.held, T.LOW], terms.table[self._holder.held, T.HIGH] = (
            -np.inf,
            np.inf,
        )
        blocks = [
            block if own is None
            else replace(block, trips=None, chosen=own.node) if isinstance(block, NetworkBlock)
            else NetworkBlock(block.name, _NOTHING, 0, indices([]), np.zeros(0))
            for block, own in zip(whole.blocks, self._owners, strict=True)
        ]  # fmt: skip
        poles = [pole for pole in whole.poles if not self._private[pole[0]]]
        return replace(whole, terms=terms, blocks=blocks, poles=poles)

    def split(self, guess: Sequence[Sparse]) -> tuple[list[Sparse], Choice]:
        """A point of the whole problem as one of the rest, and the choice that is nearest its trips."""
        q, rest = np.zeros(len(self.side.cost)), []
        for block, own, start in zip(
            self.problem.blocks, guess, self.side.ends.tolist(), strict=False
        ):
            theirs = own.idx >= len(block.cost)
            q[start + own.idx[theirs].astype(int) - len(block.cost)] = own.value[theirs]
            rest.append(_only(own, ~theirs))
        return rest, self.side.nearest(q) or self.first

    def join(self, point: Sequence[Sparse], q: Floats) -> list[Sparse]:
        whole, ends = [], self.side.ends.tolist()
        for block, own, a, b in zip(self.problem.blocks, point, ends, ends[1:], strict=False):
            idx = np.append(own.idx, len(block.cost) + np.arange(b - a))
            whole.append(
                Sparse.of([0, len(idx)], idx, np.append(own.value, q[a:b])) if b > a else own
            )
        return whole

    def restore(self, solution: Solution, now: Choice, gap: Gap | None, unit: float) -> Solution:
        """`gap` is that of the last measure, if it was of this choice, and `unit` that of a relative gap."""
        assert (
            solution.point is not None
            and solution.totals is not None
            and solution.prices is not None
        )
        mu, table = gap.mu if gap else now.mu, self.whole.terms.table
        t, prices, held = solution.totals.copy(), solution.prices.copy(), self._holder.held
        add_combination(self.side.variables.own, now.q, t)
        prices[self._private] = totals_at(self.whole.terms, t).g[self._private]
        t[held], prices[held] = table[held, T.LOW], -self._holder.of_terms(mu)
        origins, destinations = self._holder.of_blocks(mu)
        balance = Balance(
            origins, destinations, gap.residual if gap else None, gap.gap / unit if gap else None
        )
        duals = self._duals(solution.duals, origins) if solution.duals and gap else None
        point = self.join(solution.point, now.q)
        return replace(solution, point=point, totals=t, prices=prices, duals=duals, balance=balance)

    def _duals(self, duals: list[Floats], origins: Floats) -> list[Floats]:
        for q, own in enumerate(self._owners):
            if isinstance(own, LinearBlock):
                duals[q] = np.zeros(0)
            elif own is not None:
                duals[q][own.hub] = origins[q] if own.hub != self.whole.blocks[q].source else 0.0  # type: ignore[union-attr]
        return duals


def _variables_of(block: Any, rows: Ints) -> Any:
    """A network's `Trips`; or all of a block that has no rows of its own, but a variable in one of these."""
    if isinstance(block, NetworkBlock):
        return block.trips
    return block if not len(block.rhs) and rows[block.totals.idx].any() else None


def _touched(problem: Problem, part: Any) -> Ints:
    flags = np.zeros(problem.terms.size, bool)
    for own in filter(None, map(part, problem.blocks)):
        flags[own.totals.idx] = True
    return flags


def _uses(problem: Problem) -> tuple[Ints, Ints]:
    """Flags for the terms that an arc, or a block with rows, is in; and each term's entries, or more if so."""
    blocks: Any = problem.blocks
    bound = {id(own): own for b in blocks if (own := getattr(b, "graph", b)) is not b or len(b.rhs)}
    free = [getattr(b, "trips", b) for b in problem.blocks if id(b) not in bound]
    routed, loose = (
        np.bincount(
            np.concatenate([indices([]), *(own.totals.idx for own in parts if own)]),
            minlength=problem.terms.size,
        )
        for parts in (bound.values(), free)
    )
    return routed > 0, loose + 2 * routed


def _only(vectors: Sparse, kept: Ints) -> Sparse:
    return Sparse(offsets(kept)[vectors.ptr], vectors.idx[kept], vectors.value[kept])


def _utilities(
    parts: list[Any], lower: Floats, upper: Floats
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """`steep`, and the four arrays of the demand models' terms."""
    models = [(getattr(own, "utility", None), len(own.cost)) for own in parts]
    family, size, weight, power = (
        np.concatenate(
            [np.broadcast_to(getattr(own, name, 0), count) for own, count in models],
            dtype=kind,
            casting="unsafe",
        )
        for name, kind in (
            ("family", np.uint8),
            ("size", float),
            ("weight", float),
            ("power", float),
        )
    )
    steep = U.STEEP_LOW * ((family >= ENTROPY) & (lower == 0)) + U.STEEP_HIGH * (
        (family == LOGIT) & (upper == size)
    )
    return (steep * (lower < upper)).astype(np.uint8), family, size, weight, power


def _with_poles(v: U.Variables, problem: Problem) -> U.Variables:
    """A pole of a variable's own term is a steep bound, unless a bound comes before it."""
    entry = np.full(problem.terms.size, -1)
    entry[v.own.idx] = np.arange(len(v.own.idx))
    term, side = (np.array([pole[i] for pole in problem.poles], int) for i in (0, 1))
    term, side = term[entry[term] >= 0], side[entry[term] >= 0]
    k, weight = np.searchsorted(v.own.ptr, entry[term], "right") - 1, v.own.value[entry[term]]
    place, high = problem.terms.table[term, T.LOW + side] / weight, (side == 1) == (weight > 0)
    np.maximum.at(v.lower, k[~high], place[~high])
    np.minimum.at(v.upper, k[high], place[high])
    v.steep[k[~high & (v.lower[k] == place)]] |= U.STEEP_LOW
    v.steep[k[high & (v.upper[k] == place)]] |= U.STEEP_HIGH
    return v


def _scale(problem: Problem, holder: Holder, lower: Floats, upper: Floats) -> float:
    """A typical size of the variables, from whatever says most about it."""
    listed = [
        own for block in problem.blocks if (own := getattr(block, "listed", None)) is not None
    ]
    fixed = [block.demand for block in problem.blocks if isinstance(block, NetworkBlock)]
    for parts in (listed, [own.rhs for own in holder.families], fixed, [lower, upper]):
        known = np.concatenate([np.zeros(0), *parts])
        if (known := np.abs(known[np.isfinite(known)])).any():
            return dot(known, known) / float(known.sum())
    return 1.0
