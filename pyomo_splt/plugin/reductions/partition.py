"""Splitting the constraints into blocks, and recognising the blocks that are networks.

A block is a network if its rows can be scaled so that the two entries of each column cancel.
Columns with one entry then lead to a further node, which stands for the row that was left out.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices, offsets
from pyomo_splt.core.problem import LinearBlock
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, components, entry_rows
from pyomo_splt.plugin.reductions.networks import Component, NetworkBuilder, Part
from pyomo_splt.plugin.reductions.variable_demand import Arcs, recognise

_MANY = 64  # Tiny general blocks are grouped if there are more than this many of them,
_GROUP = 5000  # into groups of at most about this many variables.


_NO_NETWORK = "it is no network"
_UNBALANCED = "its supply and demand differ"


class Allowed(NamedTuple):
    """What the kernel may be given beside plain networks, and which blocks HiGHS may take together."""

    trips: bool = False
    caps: bool = False  # Upper bounds on arcs, which become coupling rows.
    tiny: int = 2500  # General blocks with fewer variables may be grouped.
    shared: bool = False  # Commodities are put on one graph where they can be.


class Partition:
    """The rows as equalities with slacks, and the columns, both sorted by component."""

    def __init__(
        self,
        p: Polyhedron,
        cost: Floats,
        totals: sp.csr_array,
        least_slope: Floats,
        curved: int,
        hidden: Ints,
    ) -> None:
        """The first `curved` totals are the objective's, and the others are coupling rows.

        `hidden` flags the variables that belong to no block here.
        """
        rows = np.flatnonzero(np.diff(p.matrix.indptr))
        low = p.row_lower[rows]
        high = p.row_upper[rows]
        loose = np.flatnonzero(low != high)
        # The slack is measured from the side nearer zero, so that a huge side sets no scale.
        from_low = np.abs(low) <= np.abs(high)
        slacks = sp.csr_array(
            (np.where(from_low[loose], -1.0, 1.0), (loose, np.arange(len(loose)))),
            (len(rows), len(loose)),
        )
        free = np.flatnonzero((p.lower != p.upper) & ~hidden)
        zeros = np.zeros(len(loose))
        a = sp.hstack([p.matrix[rows][:, free], slacks], format="csr")
        row_label, label = components(a)
        rowless = np.bincount(a.indices, minlength=a.shape[1]) == 0
        label[rowless] = row_label.max(initial=-1) + 1 + np.arange(rowless.sum()) // _GROUP
        row_order = np.argsort(row_label, kind="stable")
        order = np.argsort(label, kind="stable")
        self.count = int(label.max(initial=-1)) + 1
        self.row_ptr = offsets(np.bincount(row_label, minlength=self.count)).astype(int)
        self.ptr = offsets(np.bincount(label, minlength=self.count)).astype(int)
        self.rows = rows[row_order]
        self.rhs = np.where(from_low, low, high)[row_order]
        self.columns = np.concatenate([free, len(p.lower) + np.arange(len(loose))])[order]
        self.matrix = Sparse.of_columns(sp.csc_array(a[row_order])[:, order])
        self.lower = np.concatenate([p.lower[free], zeros])[order]
        self.upper = np.concatenate([p.upper[free], (high - low)[loose]])[order]
        self.cost = np.concatenate([cost[free], zeros])[order]
        self.least_slope = np.concatenate([least_slope[free], zeros])[order]
        padded = sp.hstack(
            [sp.csc_array(totals), sp.csc_array((totals.shape[0], len(loose)))], format="csc"
        )
        self.totals = Sparse.of_columns(padded[:, self.columns])
        self.label = label[order]
        self.row_label = row_label[row_order]
        self._variables = len(p.lower)
        self._curved = curved
        private = (np.diff(totals.indptr) == 1) & (np.arange(totals.shape[0]) < curved)
        sign = np.sign(totals.data) * (1.0 * (p.lower >= 0) - (p.upper <= 0))[totals.indices]
        one_signed = np.trunc(
            np.bincount(entry_rows(totals), sign, len(private))
            / np.maximum(np.diff(totals.indptr), 1)
        )
        one_signed = np.append(one_signed, np.ones(np.isfinite(p.upper).sum()))
        self.builder = NetworkBuilder(private, one_signed)

    def parts(self, allowed: Allowed) -> list[Part]:
        """Networks, those on one graph next to each other, and then the rest."""
        reasons = self._examine(allowed.shared)
        networks = [
            self.builder.plain(self._component(c)) for c in np.flatnonzero(reasons == "").tolist()
        ]
        hopeful = ~np.isin(reasons, ["", _NO_NETWORK, _UNBALANCED]) & (np.diff(self.row_ptr) > 1)
        for c in np.flatnonzero(hopeful & allowed.trips).tolist():
            component = self._component(c)
            found = recognise(component.arcs)
            if found and (component.columns[found.capped] < self._variables * allowed.caps).all():
                networks.append(self.builder.flexible(component, found))
                reasons[c] = ""
        rank = {id(graph): i for i, graph in enumerate(self.builder.graphs.values())}
        networks.sort(key=lambda part: rank[id(part.block.graph)])  # type: ignore[union-attr]
        others = np.flatnonzero(reasons != "")
        size = np.diff(self.ptr)
        tiny = others[size[others] < allowed.tiny]
        tiny = tiny if len(tiny) > _MANY else tiny[:0]
        groups = [np.array([c]) for c in np.setdiff1d(others, tiny)]
        if len(tiny):
            groups += np.array_split(tiny, min(max(16, size[tiny].sum() // _GROUP), len(tiny)))
        return networks + [self._general(group, str(reasons[group[0]])) for group in groups]

    def _general(self, group: Ints, reason: str) -> Part:
        rows, columns = (
            np.concatenate([np.arange(ptr[c], ptr[c + 1]) for c in group])
            for ptr in (self.row_ptr, self.ptr)
        )
        matrix = self.matrix.take(columns)
        block = LinearBlock(
            "",
            matrix._replace(idx=indices(np.searchsorted(rows, matrix.idx))),
            *(self.rhs[rows], self.lower[columns], self.upper[columns], self.cost[columns]),
            self.totals.take(columns),
        )
        members = len(group) if len(rows) else len(columns)
        return Part(block, self.rows[rows], self.columns[columns], members=members, reason=reason)

    def _examine(self, shared: bool) -> Ints:
        """Scale and orient every component as a network; returns why each one fails, or ""."""
        a = self.matrix
        count = np.diff(self.matrix.ptr)
        first = a.ptr[:-1].astype(int)
        last = a.ptr[1:].astype(int) - 1
        two = np.flatnonzero(count == 2)
        some = np.flatnonzero(count > 0)
        self.row_scale = r = self._row_scales(first[two], last[two])
        value = a.value * r[a.idx]
        unbalanced = count > 2
        unbalanced[two] |= np.abs(value[first[two]] + value[last[two]]) > 1e-12 * np.abs(
            value[first[two]]
        )
        self.scale = np.ones(len(count))
        self.scale[some] = np.abs(value[first[some]])
        # Take each component's first column as its unit, so that rescaled rows leave no rounding.
        unit = self.scale[self.ptr[:-1]]
        self.scale = self.scale / unit[self.label]
        r = r / unit[self.row_label]
        self.scale[np.abs(self.scale - 1) < 1e-13] = 1.0
        b = self.rhs * r

        def per_row(weights: Floats) -> Floats:
            return np.bincount(self.row_label, weights, self.count)

        self.rooted = self._any(count == 1)
        excess = per_row(b)
        volume = per_row(np.abs(b))
        root = np.where(self.rooted & (np.abs(excess) > 1e-13 * volume), -excess, 0.0)
        sources = per_row(b < 0) + (root < 0)
        sinks = per_row(b > 0) + (root > 0)
        flip = np.where(sources > 1, -1.0, 1.0)
        if shared and (sources > 1).sum() > (sinks > 1).sum():
            flip[(sources == 1) & (sinks == 1)] = -1.0  # Either way would do, so follow the others.
        self.row_scale = r * flip[self.row_label]
        self.demand = b * flip[self.row_label]
        self.root_demand = root * flip
        supply = 0.5 * (volume + np.abs(root))[self.label]
        failures = {
            _NO_NETWORK: self._any(unbalanced) | ~np.isfinite(volume),
            _UNBALANCED: ~self.rooted & (np.abs(excess) > 1e-11 * volume),
            "it has several sources and several sinks": (sources > 1) & (sinks > 1),
            "its variables have other bounds than x ≥ 0": self._any(
                (self.lower != 0) | (self.upper * self.scale < supply * (1 - 1e-12))
            ),
            "a slope may be negative": self._any(~(self.least_slope >= 0)),
        }
        return np.select(list(failures.values()), list(failures), "")

    def _any(self, flags: Ints) -> Ints:
        return np.bincount(self.label[flags], minlength=self.count) > 0

    def _row_scales(self, first: Ints, last: Ints) -> Floats:
        """Scales that cancel the two entries of each column in a spanning forest."""
        a = self.matrix
        rows = len(self.rhs)
        ratio = -a.value[first] / a.value[last]
        if (ratio == 1).all():
            return np.ones(rows)
        u = a.idx[first].astype(np.int64)
        v = a.idx[last].astype(np.int64)
        heads = self.row_ptr[:-1][np.diff(self.row_ptr) > 0]
        ends = np.concatenate([u, v, np.full(len(heads), rows)]), np.concatenate([v, u, heads])
        keys, kept = np.unique(ends[0] * (rows + 1) + ends[1], return_index=True)
        weights = np.concatenate([ratio, 1 / ratio, np.ones(len(heads))])[kept]
        graph = sp.csr_array((np.ones(len(kept)), (ends[0][kept], ends[1][kept])), (rows + 1,) * 2)
        order, parent = breadth_first_order(graph, rows)
        scale = np.ones(rows + 1)
        reached = order[1:]
        scale[reached] = weights[
            np.searchsorted(keys, parent[reached].astype(np.int64) * (rows + 1) + reached)
        ]
        parent = np.where(parent < 0, rows, parent)
        with np.errstate(over="ignore"):
            while (parent != rows).any():  # Multiply along the paths by doubling.
                scale = scale * scale[parent]
                parent = parent[parent]
        return np.where((np.abs(scale) < 1e100) & (np.abs(scale) > 1e-100), scale, 1.0)[:rows]

    def _component(self, c: int) -> Component:
        (r0, r1) = self.row_ptr[c : c + 2]
        (c0, c1) = self.ptr[c : c + 2]
        a = self.matrix.section(c0, c1)
        scale = self.scale[c0:c1]
        nodes = r1 - r0
        inflow = a.value * self.row_scale[a.idx] > 0
        arc = a.owners()
        tail, head = np.full((2, c1 - c0), nodes)
        tail[arc[~inflow]], head[arc[inflow]] = a.idx[~inflow] - r0, a.idx[inflow] - r0
        totals = self.totals.section(c0, c1)
        totals = totals._replace(value=totals.value / np.repeat(scale, np.diff(totals.ptr)))
        private = self.builder.private[totals.idx]
        owner = totals.owners()
        arcs = Arcs(
            tail,
            head,
            self.lower[c0:c1] * scale,
            self.upper[c0:c1] * scale,
            ~(self.least_slope[c0:c1] >= 0),
            np.bincount(owner, private, len(scale)) > 0,
            np.bincount(owner, ~private & (totals.idx < self._curved), len(scale)) > 0,
            np.append(self.demand[r0:r1], self.root_demand[c]),
        )
        places = self.rows[r0:r1], self.columns[c0:c1], scale, self.row_scale[r0:r1]
        return Component(arcs, self.cost[c0:c1] / scale, totals, *places)
