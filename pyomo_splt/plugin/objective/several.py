"""Several nonlinear functions that are evaluated together, with their Jacobian and Hessians."""

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.joint import JointFunction
from pyomo_splt.plugin.reading.nodes import Resolved


class SeveralFunctions(JointFunction):
    """Evaluates convex trees apart from each other, as functions of the first entries of a point v."""

    def __init__(self, trees: list[Resolved], forms: Forms, width: int) -> None:
        """`width` is the length of v, which begins with the model's variables."""
        super().__init__([(1.0, tree) for tree in trees], forms, convex=True)
        self.size = width
        rows = sp.csr_array(self._rows)
        entries = rows.data, self.columns[rows.indices], rows.indptr
        self._rows = sp.csr_array(entries, (rows.shape[0], width))

    def _output_trees(self) -> list[Resolved]:
        return [tree for _, tree in self._parts]

    def tangents(self, v: Floats) -> tuple[Floats, sp.csr_array]:
        """Return the functions' values and their Jacobian. Outside a domain they are not finite."""
        sweep = self._sweep(v)
        jacobian = self._rows
        for layer, slope in zip(self._layers, sweep.slopes, strict=True):
            of_results = layer.chain(slope) @ (layer.matrix @ jacobian)
            jacobian = sp.vstack([jacobian, of_results], format="csr")
        return self._outputs @ sweep.values + self._output_constants, self._outputs @ jacobian

    def weighted_hessian(self, v: Floats, weights: Floats) -> tuple[sp.csr_array, Floats]:
        """Return rows d and numbers w such that the functions' weighted sum has the Hessian Σ w·dᵀd."""
        self._top = np.asarray(self._outputs.T @ weights)
        return self.hessian(v)
