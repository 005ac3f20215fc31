"""Reducing one block by itself, with the reductions and the partition that a whole model gets.

The results are the engine's blocks, but over *local* totals: first the totals of the `Blocks`, then its
cost, and then the block's own terms. They have no linear cost, as that is in the share of the cost.

Whether the kernel may take a network as a plain one depends on the signs of the totals' prices, which only
the outer model knows. So a reduction holds for given `falling` totals, whose prices may be negative.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats, Sparse, indices
from pyomo_splt.core.digests import digest
from pyomo_splt.core.problem import Block, Graph, LinearBlock, NetworkBlock
from pyomo_splt.core.terms import Terms
from pyomo_splt.plugin.by_rule.packing import Packed
from pyomo_splt.plugin.by_rule.shares import Reach, Shares
from pyomo_splt.plugin.chain import Chain, Reduction
from pyomo_splt.plugin.cutting import Coupled, Cutter
from pyomo_splt.plugin.objective.split import Split
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.placement import Placement
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Sum
from pyomo_splt.plugin.reading.polyhedron import Polyhedron
from pyomo_splt.plugin.reductions.networks import Part
from pyomo_splt.plugin.reductions.partition import Allowed
from pyomo_splt.plugin.reductions.shared_graphs import on_shared_graphs
from pyomo_splt.plugin.steps import AS_NETWORK, WRITTEN_OUT
from pyomo_splt.plugin.structure import forms_of, is_idle, within_domains


class NotApart(Exception):
    """The blocks of a `Blocks` cannot be reduced one by one, for the reason that the message gives."""


class WayBack(NamedTuple):
    """What takes the engine's point and duals back to a block as it was typed."""

    reductions: tuple[Reduction, ...]
    placement: Placement


class Counts(NamedTuple):
    """What `analyze` reports of one reduced block."""

    kinds: list[tuple[str, int]]  # For each part, why it is no network or "", and its members.
    idle: int
    substituted: int
    terms: int
    tested_terms: int


@dataclass(eq=False)
class Reduced:
    """One block in the engine's form. Its share of the totals is that of its `parts`, plus `constant`."""

    parts: list[Block]
    constant: Sparse
    terms: Terms  # The block's own.
    poles: list[tuple[int, int]]  # An own term, and its steep side.
    one_signed: Floats  # By own term.
    heeds_prices: bool  # Whether it holds only for the `falling` totals that it was made for.
    counts: Counts
    way_back: Packed[WayBack]

    def in_parts(self, typed: Sparse) -> Sparse:
        """Return the vectors of the block's parts, given its typed values. Too many values give no start."""
        placement = self.way_back.unpack().placement
        count = len(placement.p.lower)
        if (typed.idx >= count).any():
            return Sparse.empty(len(self.parts))
        return placement.guess(typed.dense(0, count))


class _Layout:
    """A block up to the point where it is cut: its terms, its shares' reach, and its sorted rows.

    It keeps nothing that refers to Pyomo.
    """

    def __init__(self, chain: Chain, shares: Shares, falling: Flags | bool) -> None:
        flat = chain.flat
        terms = ModelTerms(Split(flat, forms_of(chain)), chain.p)
        if terms.joint:
            raise NotApart("has a cost that is no sum of terms f(c·x)")
        self.p = within_domains(chain.p, terms)
        moved = _in_free_variables(shares, terms)
        self.reach = _reach(moved, chain.p, shares, flat.polyhedron)
        self.constant = Sparse.from_dense(moved.constant)
        self.terms = terms.table
        self.poles = [(term, side) for term, side, _ in terms.poles]
        self.term_count = terms.split.count
        self.tested_terms = terms.tested
        self._typed = flat.polyhedron
        self._shares = shares

        # As penalties, the shares get slopes from zero up, or from −∞ up where a lower side is finite.
        no_rows = np.zeros(len(self.p.row_lower), bool)
        zeros = np.zeros(len(moved.constant))
        coupled = Coupled.of(self.p, no_rows, terms.table, terms.totals)
        coupled = coupled.with_rows(moved.matrix, np.where(falling, zeros, -np.inf), zeros)
        terms.cost = np.zeros(len(self.p.lower))  # It has joined the share of the cost.
        self.cutter = Cutter(terms, coupled)

    def differs_only_in_sides(self, p: Polyhedron, shares: Shares) -> bool:
        """Tell whether another block has the matrix, the bounds and the shares of this one as it was typed."""
        return all(map(np.array_equal, _arrays(self._typed, self._shares), _arrays(p, shares)))


def _arrays(p: Polyhedron, shares: Shares) -> list[Floats]:
    of_matrices = [
        array for a in (p.matrix, shares.matrix) for array in (a.indptr, a.indices, a.data)
    ]
    return [p.lower, p.upper, shares.constant, *of_matrices]


class Reducing:
    """Reduces a block, whose objective in `flat` is only the curved part of its cost.

    `finish_together` completes the work. Commodities often differ only in their supplies, and such a block
    takes over the layout of the `previous` one, which must have had the same `falling` totals.
    """

    def __init__(
        self,
        flat: FlatModel,
        shares: Shares,
        falling: Flags | bool = False,
        previous: "Reducing | None" = None,
    ) -> None:
        if flat.nonlinear:
            raise NotApart("has nonlinear rows")
        is_network = _may_be_network(flat.polyhedron)
        chain = Chain.of(flat).then(*(AS_NETWORK if is_network else WRITTEN_OUT))
        is_plain = is_network and isinstance(flat.tree, Sum) and not flat.tree.parts
        layout = previous._reusable if previous and is_plain else None
        if layout and layout.differs_only_in_sides(flat.polyhedron, shares):
            p = chain.p
            cutter = layout.cutter.with_sides(p)
        else:
            layout = _Layout(chain, shares, falling)
            p = layout.p
            cutter = layout.cutter
        if previous:
            previous._reusable = None  # A layout is large, and only the latest is of use.
        self._reusable: _Layout | None = layout if is_plain else None
        found = cutter.cut(Allowed(trips=True, shared=True))

        self.reach = layout.reach
        self._totals = len(shares.constant)
        self._terms = layout.terms
        self._poles = layout.poles
        self._constant = layout.constant
        self._one_signed = found.builder.one_signed[: layout.terms.size].copy()
        self._heeds_prices = any(isinstance(part.block, NetworkBlock) for part in found.parts)
        self._reductions = chain.reductions
        # Where only fixed variables were moved, the typed rows serve, and like blocks share those.
        self._p = flat.polyhedron if is_network and p is chain.p else p
        self.parts = [self._with_local_totals(part) for part in found.parts if not is_idle(part)]
        self._counts = Counts(
            kinds=[(part.reason, part.members) for part in self.parts],
            idle=len(found.parts) - len(self.parts),
            substituted=len(chain.defined),
            terms=layout.term_count,
            tested_terms=layout.tested_terms,
        )

    def _with_local_totals(self, part: Part) -> Part:
        """Put the shares before the own terms, so that their numbers are the same in every block."""
        own = self._terms.size

        def renumbered(totals: Sparse) -> Sparse:
            term = totals.idx.astype(int)
            return totals._replace(
                idx=indices(np.where(term < own, term + self._totals, term - own))
            )

        block = part.block
        if isinstance(block, LinearBlock):
            block.totals = renumbered(block.totals)
            return part
        block.graph = only_copy(replace(block.graph, totals=renumbered(block.graph.totals)))
        if block.trips:
            block.trips = block.trips._replace(totals=renumbered(block.trips.totals))
        return part

    def may_share_graph(self, part: Part) -> bool:
        """Tell whether the part is a network none of whose arcs is in an own term."""
        block = part.block
        return isinstance(block, NetworkBlock) and bool(
            (block.graph.totals.idx < self._totals).all()
        )

    def finish(self) -> Reduced:
        way_back = WayBack(self._reductions, Placement(self._p, self.parts))
        return Reduced(
            parts=[part.block for part in self.parts],
            constant=self._constant,
            terms=self._terms,
            poles=self._poles,
            one_signed=self._one_signed,
            heeds_prices=self._heeds_prices,
            counts=self._counts,
            way_back=Packed(way_back),
        )


def finish_together(blocks: Sequence[Reducing]) -> list[Reduced]:
    """Put these blocks' networks on shared graphs where they can be, and return the finished blocks."""
    places = [
        (block, i)
        for block in blocks
        for i, part in enumerate(block.parts)
        if block.may_share_graph(part)
    ]
    shared = on_shared_graphs([block.parts[i] for block, i in places], None)
    for (block, i), part in zip(places, shared, strict=True):
        block.parts[i] = part
    return [block.finish() for block in blocks]


_graphs: "weakref.WeakValueDictionary[str, Graph]" = weakref.WeakValueDictionary()


def only_copy(graph: Graph) -> Graph:
    """Return this process's one graph with the given graph's contents."""
    return _graphs.setdefault(digest(graph), graph)


def _may_be_network(p: Polyhedron) -> bool:
    """Tell whether all rows are equalities, and no variable is in more than two."""
    rows_by_variable = np.bincount(p.matrix.indices, minlength=1)
    return bool((p.row_lower == p.row_upper).all() and rows_by_variable.max() <= 2)


def _in_free_variables(shares: Shares, terms: ModelTerms) -> Shares:
    """Write the shares in the variables that are left, and add the terms' linear part to the cost's share."""
    forms = terms.split.forms
    count = len(terms.cost)
    ptr, columns, weights = forms.forward
    matrix = shares.matrix @ sp.csr_array((weights, columns, ptr), (count, count))
    constant = shares.constant + shares.matrix @ forms.offset
    constant[-1] += terms.constant
    if terms.cost.any():
        sloped = np.flatnonzero(terms.cost)
        places = np.full(len(sloped), len(constant) - 1), sloped
        matrix = matrix + sp.csr_array((terms.cost[sloped], places), matrix.shape)
    return Shares(sp.csr_array(matrix), constant)


def _reach(moved: Shares, reduced: Polyhedron, shares: Shares, typed: Polyhedron) -> Reach:
    """Return the shares' reach after the reductions, which may know more than the typed bounds do.

    A share that only rows hold at one value keeps its typed reach. As a constant of the outer model it would get
    no price, and those rows would get wrong duals.
    """
    reach = Reach.of(moved, reduced)
    is_held = reach.least == reach.most
    if not is_held.any():
        return reach
    as_typed = Reach.of(shares, typed)
    least = np.where(is_held, as_typed.least, reach.least)
    most = np.where(is_held, as_typed.most, reach.most)
    return reach._replace(least=least, most=most)
