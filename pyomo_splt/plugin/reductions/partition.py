"""Splitting the constraints into blocks, and recognising the blocks that are networks.

A block is a network if its rows can be scaled so that the two entries of each column cancel.
Columns with one entry then lead to a further node, which stands for the row that was left out.
"""

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse, Texts, indices, offsets
from pyomo_splt.core.problem import LinearBlock
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, components, entry_rows
from pyomo_splt.plugin.reductions.networks import Component, NetworkBuilder, Part
from pyomo_splt.plugin.reductions.variable_demand import Arcs, Reading, recognise

_MANY = 64  # Tiny general blocks are grouped if there are more than this many of them.
_GROUP = 5000  # A group of blocks has at most about this many variables.

_NO_NETWORK = "it is no network"
_UNBALANCED = "its supply and demand differ"


class Allowed(NamedTuple):
    """What the kernel may be given beside plain networks, and which blocks HiGHS may take together."""

    trips: bool = False  # Variable demand, and negative slopes.
    caps: bool = False  # Upper bounds on arcs, which become coupling rows.
    tiny: int = 2500  # General blocks with fewer variables may be grouped.
    shared: bool = False  # Commodities are put on one graph where they can be.


class Partition:
    """The rows as equalities with slacks, and the columns, both sorted by connected component.

    Component c has the rows `row_ptr[c]:row_ptr[c + 1]` and the columns `ptr[c]:ptr[c + 1]`. The
    first `curved` totals are the objective's, and the others are coupling rows. `hidden` flags the
    variables that belong to no block here.
    """

    def __init__(
        self,
        p: Polyhedron,
        cost: Floats,
        totals: sp.csr_array,
        least_slope: Floats,
        curved: int,
        hidden: Flags,
    ) -> None:
        self._variables = len(p.lower)
        self._curved = curved
        rows = np.flatnonzero(np.diff(p.matrix.indptr))
        free = np.flatnonzero((p.lower != p.upper) & ~hidden)
        rhs, slacks, slack_upper = _as_equalities(p.row_lower[rows], p.row_upper[rows])
        a = sp.hstack([p.matrix[rows][:, free], slacks], format="csr")

        row_label, label = _labels(a)
        row_order = np.argsort(row_label, kind="stable")
        order = np.argsort(label, kind="stable")
        self.count = int(label.max(initial=-1)) + 1
        self.row_ptr = offsets(np.bincount(row_label, minlength=self.count)).astype(int)
        self.ptr = offsets(np.bincount(label, minlength=self.count)).astype(int)

        self.row_label = row_label[row_order]
        self.rows = rows[row_order]
        self.rhs = rhs[row_order]

        slack_count = len(slack_upper)
        zeros = np.zeros(slack_count)
        self.label = label[order]
        self.columns = np.concatenate([free, self._variables + np.arange(slack_count)])[order]
        self.matrix = Sparse.of_columns(sp.csc_array(a[row_order])[:, order])
        self.lower = np.concatenate([p.lower[free], zeros])[order]
        self.upper = np.concatenate([p.upper[free], slack_upper])[order]
        self.cost = np.concatenate([cost[free], zeros])[order]
        self.least_slope = np.concatenate([least_slope[free], zeros])[order]
        slack_totals = sp.csc_array((totals.shape[0], slack_count))
        padded = sp.hstack([sp.csc_array(totals), slack_totals], format="csc")
        self.totals = Sparse.of_columns(padded[:, self.columns])

        private = (np.diff(totals.indptr) == 1) & (np.arange(totals.shape[0]) < curved)
        of_caps = np.ones(np.isfinite(p.upper).sum())
        self.builder = NetworkBuilder(private, np.append(_signs_of_totals(p, totals), of_caps))
        # By component, and by whether graphs may be shared, which decides the arcs' directions.
        self._readings: dict[tuple[int, bool], tuple[Component, Reading | None]] = {}

    def with_sides(self, sides: Floats) -> "Partition":
        """Return the partition of the same rows, which must all be equalities, with other right-hand sides."""
        other = copy.copy(self)
        other.rhs = sides[self.rows]
        other._readings = {}
        return other

    def parts(self, allowed: Allowed) -> list[Part]:
        """Return the networks, with those on one graph next to each other, and then the other blocks.

        Each call starts a new `builder`, so one partition can be tried with several forms of block.
        """
        self.builder = NetworkBuilder(self.builder.private, self.builder.one_signed)
        reasons = self._examine(allowed.shared)
        plain = np.flatnonzero(reasons == "").tolist()
        networks = [self.builder.plain(self._component(c)) for c in plain]
        if allowed.trips:
            hopeful = ~np.isin(reasons, ["", _NO_NETWORK, _UNBALANCED])
            for c in np.flatnonzero(hopeful & (np.diff(self.row_ptr) > 1)).tolist():
                if part := self._flexible(c, allowed):
                    networks.append(part)
                    reasons[c] = ""
        rank = {id(graph): i for i, graph in enumerate(self.builder.graphs.values())}
        networks.sort(key=lambda part: rank[id(part.block.graph)])  # type: ignore[union-attr]

        groups = self._groups(np.flatnonzero(reasons != ""), allowed.tiny)
        return networks + [self._general(group, str(reasons[group[0]])) for group in groups]

    def _flexible(self, c: int, allowed: Allowed) -> Part | None:
        """Make the kernel's block of a network that is not plain, if the kernel can take it."""
        key = c, allowed.shared
        if key not in self._readings:
            component = self._component(c)
            self._readings[key] = component, recognise(component.arcs)
        component, reading = self._readings[key]
        if reading is None:
            return None
        capped = component.columns[reading.capped]
        caps_a_slack = (capped >= self._variables).any()
        if caps_a_slack or (len(capped) and not allowed.caps):
            return None
        return self.builder.flexible(component, reading)

    def _groups(self, general: Ints, tiny_size: int) -> list[Ints]:
        """Give each general component a group to itself, unless it is one of many tiny ones."""
        size = np.diff(self.ptr)
        tiny = general[size[general] < tiny_size]
        if len(tiny) <= _MANY:
            return [np.array([c]) for c in general]
        alone = [np.array([c]) for c in np.setdiff1d(general, tiny)]
        count = min(max(16, size[tiny].sum() // _GROUP), len(tiny))
        return alone + np.array_split(tiny, count)

    def _general(self, group: Ints, reason: str) -> Part:
        """Make one block for HiGHS from a group of components."""
        rows = np.concatenate([np.arange(self.row_ptr[c], self.row_ptr[c + 1]) for c in group])
        columns = np.concatenate([np.arange(self.ptr[c], self.ptr[c + 1]) for c in group])
        matrix = self.matrix.take(columns)
        block = LinearBlock(
            "",
            matrix._replace(idx=indices(np.searchsorted(rows, matrix.idx))),
            self.rhs[rows],
            self.lower[columns],
            self.upper[columns],
            self.cost[columns],
            self.totals.take(columns),
        )
        members = len(group) if len(rows) else len(columns)
        return Part(block, self.rows[rows], self.columns[columns], members=members, reason=reason)

    def _examine(self, shared: bool) -> Texts:
        """Scale and orient every component as a network. Return why each is no plain one, or ""."""
        row_scale, is_no_arc = self._scale_as_arcs()
        demand = self.rhs * row_scale
        excess = self._sum_over_rows(demand)
        volume = self._sum_over_rows(np.abs(demand))
        # A column with one entry leads to the root, whose demand balances the other nodes'.
        rooted = self._any_column(np.diff(self.matrix.ptr) == 1)
        root_demand = np.where(rooted & (np.abs(excess) > 1e-13 * volume), -excess, 0.0)

        # A network with several sources is reversed, in case it has just one sink.
        sources = self._sum_over_rows(demand < 0) + (root_demand < 0)
        sinks = self._sum_over_rows(demand > 0) + (root_demand > 0)
        flip = np.where(sources > 1, -1.0, 1.0)
        if shared and (sources > 1).sum() > (sinks > 1).sum():
            flip[(sources == 1) & (sinks == 1)] = -1.0  # Either way would do, so follow the others.
        self.row_scale = row_scale * flip[self.row_label]
        self.demand = demand * flip[self.row_label]
        self.root_demand = root_demand * flip

        supply = 0.5 * (volume + np.abs(root_demand))[self.label]
        is_bounded = (self.lower != 0) | (self.upper * self.scale < supply * (1 - 1e-12))
        failures = {
            _NO_NETWORK: self._any_column(is_no_arc) | ~np.isfinite(volume),
            _UNBALANCED: ~rooted & (np.abs(excess) > 1e-11 * volume),
            "it has several sources and several sinks": (sources > 1) & (sinks > 1),
            "its variables have other bounds than x ≥ 0": self._any_column(is_bounded),
            "a slope may be negative": self._any_column(~(self.least_slope >= 0)),
        }
        return np.select(list(failures.values()), list(failures), "")

    def _scale_as_arcs(self) -> tuple[Floats, Flags]:
        """Set the columns' `scale`, so that an arc's entries are ±1.

        Returns the rows' scales, and flags for the columns that still are no arcs.
        """
        a = self.matrix
        entries = np.diff(a.ptr)
        first = a.ptr[:-1].astype(int)
        last = a.ptr[1:].astype(int) - 1
        two = np.flatnonzero(entries == 2)
        row_scale = self._row_scales(first[two], last[two])
        value = a.value * row_scale[a.idx]
        is_no_arc = entries > 2
        at_first = value[first[two]]
        is_no_arc[two] = np.abs(at_first + value[last[two]]) > 1e-12 * np.abs(at_first)

        scale = np.ones(len(entries))
        used = np.flatnonzero(entries > 0)
        scale[used] = np.abs(value[first[used]])
        # Take each component's first column as its unit, so that rescaled rows leave no rounding.
        unit = scale[self.ptr[:-1]]
        self.scale = scale / unit[self.label]
        self.scale[np.abs(self.scale - 1) < 1e-13] = 1.0
        return row_scale / unit[self.row_label], is_no_arc

    def _sum_over_rows(self, values: Floats) -> Floats:
        """Add up the values of each component's rows."""
        return np.bincount(self.row_label, values, self.count)

    def _any_column(self, flags: Flags) -> Flags:
        """Flag the components that have a flagged column."""
        return np.bincount(self.label[flags], minlength=self.count) > 0

    def _row_scales(self, first: Ints, last: Ints) -> Floats:
        """Find row scales that cancel the `first` and `last` entry of each column in a spanning forest."""
        a = self.matrix
        rows = len(self.rhs)
        ratio = -a.value[first] / a.value[last]
        if (ratio == 1).all():
            return np.ones(rows)

        # Each column joins its two rows both ways, and a root leads to each component's first row.
        root = rows
        nodes = rows + 1
        u = a.idx[first].astype(np.int64)
        v = a.idx[last].astype(np.int64)
        first_rows = self.row_ptr[:-1][np.diff(self.row_ptr) > 0]
        tail = np.concatenate([u, v, np.full(len(first_rows), root)])
        head = np.concatenate([v, u, first_rows])
        keys, kept = np.unique(tail * nodes + head, return_index=True)
        factor = np.concatenate([ratio, 1 / ratio, np.ones(len(first_rows))])[kept]
        graph = sp.csr_array((np.ones(len(kept)), (tail[kept], head[kept])), (nodes, nodes))
        order, parent = breadth_first_order(graph, root)

        # A row's scale is the product of the factors on its path from the root, found by doubling.
        reached = order[1:]
        tree_keys = parent[reached].astype(np.int64) * nodes + reached
        scale = np.ones(nodes)
        scale[reached] = factor[np.searchsorted(keys, tree_keys)]
        parent = np.where(parent < 0, root, parent)
        with np.errstate(over="ignore"):
            while (parent != root).any():
                scale = scale * scale[parent]
                parent = parent[parent]
        is_usable = (np.abs(scale) < 1e100) & (np.abs(scale) > 1e-100)
        return np.where(is_usable, scale, 1.0)[:rows]

    def _component(self, c: int) -> Component:
        """Return component c as a network, whose last node is the root."""
        rows = slice(self.row_ptr[c], self.row_ptr[c + 1])
        columns = slice(self.ptr[c], self.ptr[c + 1])
        a = self.matrix.section(columns.start, columns.stop)
        scale = self.scale[columns]

        root = rows.stop - rows.start
        inflow = a.value * self.row_scale[a.idx] > 0
        arc = a.owners()
        tail, head = np.full((2, len(scale)), root)
        tail[arc[~inflow]] = a.idx[~inflow] - rows.start
        head[arc[inflow]] = a.idx[inflow] - rows.start

        totals = self.totals.section(columns.start, columns.stop)
        totals = totals._replace(value=totals.value / np.repeat(scale, np.diff(totals.ptr)))
        private = self.builder.private[totals.idx]
        shared = ~private & (totals.idx < self._curved)
        owner = totals.owners()
        arcs = Arcs(
            tail=tail,
            head=head,
            lower=self.lower[columns] * scale,
            upper=self.upper[columns] * scale,
            falling=~(self.least_slope[columns] >= 0),
            private=np.bincount(owner, private, len(scale)) > 0,
            shared=np.bincount(owner, shared, len(scale)) > 0,
            demand=np.append(self.demand[rows], self.root_demand[c]),
        )
        cost = self.cost[columns] / scale
        return Component(
            arcs, cost, totals, self.rows[rows], self.columns[columns], scale, self.row_scale[rows]
        )


def _as_equalities(low: Floats, high: Floats) -> tuple[Floats, sp.csr_array, Floats]:
    """Give each inequality a slack. Return the right-hand sides, the slacks' columns and their upper bounds."""
    loose = np.flatnonzero(low != high)
    # The slack is measured from the side nearer zero, so that a huge side sets no scale.
    from_low = np.abs(low) <= np.abs(high)
    entry = np.where(from_low[loose], -1.0, 1.0)
    slacks = sp.csr_array((entry, (loose, np.arange(len(loose)))), (len(low), len(loose)))
    return np.where(from_low, low, high), slacks, (high - low)[loose]


def _labels(a: sp.csr_array) -> tuple[Ints, Ints]:
    """Number each row's and each column's component. Columns in no row are gathered into groups."""
    row_label, label = components(a)
    rowless = np.bincount(a.indices, minlength=a.shape[1]) == 0
    label[rowless] = row_label.max(initial=-1) + 1 + np.arange(rowless.sum()) // _GROUP
    return row_label, label


def _signs_of_totals(p: Polyhedron, totals: sp.csr_array) -> Floats:
    """Return 1 for a total whose summands are all ≥ 0, −1 if they are all ≤ 0, and otherwise 0."""
    of_variable = (p.lower >= 0).astype(float) - (p.upper <= 0)
    of_summand = np.sign(totals.data) * of_variable[totals.indices]
    summands = np.maximum(np.diff(totals.indptr), 1)
    return np.trunc(np.bincount(entry_rows(totals), of_summand, totals.shape[0]) / summands)
