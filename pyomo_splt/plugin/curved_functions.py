"""A model's convex functions, evaluated together with their Jacobian and Hessians.

The Jacobian's entries lie in the same places at every point. So each sparse product of the chain rule is
laid out once, as a map between vectors of entries, and an evaluation builds no matrix but its result.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.joint import JointFunction
from pyomo_splt.plugin.reading.nodes import Resolved
from pyomo_splt.solvers.barrier.curved_patterns import FixedProduct, Pattern


class _Link(NamedTuple):
    """Holds one layer's part in the chain rule."""

    arguments: (
        FixedProduct  # Gives the arguments' Jacobian, from that of the values before the layer.
    )
    results: (
        FixedProduct  # Sums each operation's arguments, once they are weighted by their slopes.
    )


class CurvedFunctions(JointFunction):
    """Evaluates convex trees apart from each other, as functions of the first entries of a point v."""

    def __init__(self, trees: list[Resolved], forms: Forms, width: int) -> None:
        """`width` is the length of v, which begins with the model's variables."""
        super().__init__([(1.0, tree) for tree in trees], forms, convex=True)
        self.size = width
        rows = sp.csr_array(self._rows).tocoo()
        of_values = Pattern.of(rows.row, self.columns[rows.col], (rows.shape[0], width))
        self._rows = of_values.matrix(rows.data)
        self._form_entries = rows.data
        self._links = []
        for layer in self._layers:
            arguments = FixedProduct(layer.matrix, of_values)
            results = FixedProduct(layer.chain(np.ones(len(layer.owner))), arguments.pattern)
            self._links.append(_Link(arguments, results))
            of_values = of_values.above(results.pattern)
        self._jacobian = FixedProduct(self._outputs, of_values)
        self.pattern = self._jacobian.pattern
        self._transposed_outputs = self._outputs.T

    def _output_trees(self) -> list[Resolved]:
        return [tree for _, tree in self._parts]

    def _chain_rule(self, slopes: list[Floats]) -> tuple[Floats, list[Floats]]:
        """Return the entries of the Jacobian of all values, and of each layer's arguments."""
        of_values = self._form_entries
        by_layer = []
        for link, slope in zip(self._links, slopes, strict=True):
            of_arguments = link.arguments.entries(of_values)
            by_layer.append(of_arguments)
            # An argument that does not move adds nothing, even under an infinite slope as at a norm's tip.
            weighted = np.where(of_arguments != 0, slope[link.arguments.pattern.row], 0.0)
            of_values = np.append(of_values, link.results.entries(weighted * of_arguments))
        return of_values, by_layer

    def tangents(self, v: Floats) -> tuple[Floats, sp.csr_array]:
        """Return the functions' values and their Jacobian. Outside a domain they are not finite."""
        sweep = self._sweep(v)
        of_values, _ = self._chain_rule(sweep.slopes)
        jacobian = self.pattern.matrix(self._jacobian.entries(of_values))
        return self._outputs @ sweep.values + self._output_constants, jacobian

    def weighted_hessian(self, v: Floats, weights: Floats) -> tuple[sp.csr_array, Floats]:
        """Return rows d and numbers w such that the functions' weighted sum has the Hessian Σ w·dᵀd.

        A pair that is not finite is left out.
        """
        self._top = self._transposed_outputs @ weights
        sweep = self._sweep(v)
        _, by_layer = self._chain_rule(sweep.slopes)
        pairs = []
        for i, layer in enumerate(self._layers):
            du = self._links[i].arguments.pattern.matrix(by_layer[i])
            weight = sweep.weights[layer.results]
            pairs += layer.bends(sweep.arguments[i], sweep.slopes[i], du, weight)
        directions = sp.vstack([rows for rows, _ in pairs], format="csr")
        bends = np.concatenate([part for _, part in pairs])
        is_finite = np.isfinite(bends + directions @ np.ones(self.size))
        if is_finite.all():
            return directions, bends
        return directions[is_finite], bends[is_finite]
