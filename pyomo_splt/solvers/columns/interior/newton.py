"""The linear system of a barrier step, once the routes are eliminated.

    ⎡ H   Aᵀ  Gᵀ ⎤ ⎡ dv ⎤   ⎡ side of the variables ⎤
    ⎢ A   0   0  ⎥ ⎢ dw ⎥ = ⎢ side of the rows      ⎥
    ⎣ G   0  −C  ⎦ ⎣ dy ⎦   ⎣ side of the ties      ⎦

v are the outer variables, w prices their rows A, and y prices the ties. C is the routes' covariance. G has −1 for
each tie's own sum, and for each variable of trips its pair's mean route. A joint function's Hessian is Σ weight·g·gᵀ,
and each g becomes one more node beside the rows, so that H stays diagonal.

`clusters.py` eliminates most of v and w, and `dense.py` solves for the rest.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.solvers.columns.interior.clusters import Clusters
from pyomo_splt.solvers.columns.interior.dense import DenseSystem, Products
from pyomo_splt.solvers.columns.routes import marks

_ROW_SHIFT = 1e-12  # Keeps dependent rows apart. It is in the units that even out the matrix.


class NewtonSystem:
    """Factors and solves the systems of one outer problem."""

    def __init__(
        self, rows: sp.csr_array, on_ties: sp.csr_array, trips: Ints, unit: Floats
    ) -> None:
        """`on_ties` is the fixed part of Gᵀ, and `trips` are the variables that have a mean route.

        A change by one `unit` of a variable costs about one in the objective's second order.
        """
        self._rows = rows
        self._on_ties = on_ties
        self._trips = trips
        self._unit = unit
        self._tie_count = on_ties.shape[1]
        self._entries: sp.csr_array | None = None

    def prepare(
        self,
        curvature: Floats,
        joint: tuple[sp.csr_array, Floats] | None,
        covariance: list[Products],
        mean_routes: sp.csr_array,
    ) -> DenseSystem | None:
        """Eliminate the clusters. Return the dense system, which is yet to be factored, or None on a failure."""
        if joint is not None or self._entries is None:
            self._lay_out(joint, mean_routes)
        diagonal = np.append(curvature, self._lower_diagonal)
        inverse = self._clusters.factor(diagonal)
        if inverse is None:
            return None

        # Each node's entries in the dense system's rows, and in its border.
        mean_routes.resize(len(self._trips), self._fixed_gates.shape[1])
        gates = self._fixed_gates + self._place_trips @ mean_routes
        self._gates = gates
        self._gates_transposed = gates.T
        weighted = inverse @ gates
        if len(self._hub_columns):
            weighted_border = inverse @ self._border_gates
            self._border = (self._gates_transposed @ weighted_border).toarray() - self._hub_border
            corner = self._hub_corner + np.diag(diagonal[self._hub_columns])
            corner -= (self._border_gates.T @ weighted_border).toarray()
        else:
            self._border = np.zeros((gates.shape[1], 0))
            corner = np.zeros((0, 0))

        own = self._private_transposed @ (weighted @ np.ones(gates.shape[1]))
        own[self._tie_count :] -= diagonal[self._hub_rows]
        shared = [*covariance, Products(gates, weighted, self._is_shared)]
        self._dense = DenseSystem(own, shared, self._border, corner)
        return self._dense

    def _lay_out(
        self, joint: tuple[sp.csr_array, Floats] | None, mean_routes: sp.csr_array
    ) -> None:
        """Build the entries beside the diagonal, and find new clusters if their pattern has changed."""
        rows = self._rows
        row_scale = 1 / (abs(rows) @ self._unit)
        self._lower_diagonal = -_ROW_SHIFT / row_scale**2
        if joint is not None:
            directions, weights = joint
            rows = sp.vstack([rows, sp.diags_array(np.sqrt(np.abs(weights))) @ directions], "csr")
            self._lower_diagonal = np.append(self._lower_diagonal, -np.sign(weights))
            row_scale = np.append(row_scale, np.ones(len(weights)))
        entries = sp.block_array([[None, rows.T], [rows, None]], format="csr")
        entries.sort_indices()
        if not _have_one_pattern(entries, self._entries):
            touched = np.zeros(entries.shape[0])
            touched[: len(self._unit)] = np.diff(self._on_ties.indptr)
            touched[self._trips] = np.maximum(np.diff(mean_routes.indptr), 1)
            self._clusters = Clusters(entries, touched, self._tie_count)
        self._entries = entries
        self._clusters.set_entries(entries, np.append(self._unit, row_scale))
        self._lay_out_hubs(entries)

    def _lay_out_hubs(self, entries: sp.csr_array) -> None:
        """Give the dense system a row for each hub with a negative diagonal, and a border column for each other."""
        hubs = self._clusters.hubs
        size = entries.shape[0]
        is_row = np.append(np.zeros(len(self._unit), bool), self._lower_diagonal < 0)
        self._hub_rows = hubs[is_row[hubs]]
        self._hub_columns = hubs[~is_row[hubs]]
        of_others = sp.diags_array(1.0 * ~np.isin(np.arange(size), hubs)) @ entries
        on_ties = self._on_ties.copy()
        on_ties.resize(size, self._tie_count)
        self._fixed_gates = sp.hstack([on_ties, of_others[:, self._hub_rows]], "csr")
        self._border_gates = sp.csr_array(of_others[:, self._hub_columns])
        among_hubs = entries[:, self._hub_columns]
        no_entries = np.zeros((self._tie_count, len(self._hub_columns)))
        self._hub_border = np.vstack([no_entries, among_hubs[self._hub_rows].toarray()])
        self._hub_corner = among_hubs[self._hub_columns].toarray()
        self._place_trips = marks(
            self._trips, np.arange(len(self._trips)), (size, len(self._trips))
        )

        # A cluster that touches only one of the dense rows adds only to that row's diagonal.
        cluster = self._clusters.cluster
        members = marks(cluster, np.arange(size), (cluster.max(initial=0) + 1, size))
        is_shared = np.diff((members @ abs(self._fixed_gates)).indptr) > 1
        is_shared[cluster[self._trips]] = True
        self._is_shared = 1.0 * is_shared[cluster]
        self._private_transposed = (sp.diags_array(1 - self._is_shared) @ self._fixed_gates).T

    def solve(
        self, of_variables: Floats, of_rows: Floats, of_ties: Floats, allowed: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return dv, dw and dy for these sides. Each of the dense rows may be missed by what is `allowed`."""
        side = np.zeros(self._gates.shape[0])
        first_joint = len(of_variables) + len(of_rows)
        side[:first_joint] = np.append(of_variables, of_rows)
        alone = self._clusters.solve(side)
        dense_side = self._gates_transposed @ alone - np.append(of_ties, side[self._hub_rows])
        if len(self._hub_columns):
            border_side = side[self._hub_columns] - alone @ self._border_gates
            dense_side -= self._border @ self._dense.border_values(border_side)
        prices = self._dense.solve(dense_side, allowed)

        # The prices' effect is solved for apart, so that the rounding in `alone` is the one that they answer to.
        pressure = self._gates @ prices
        on_border = np.zeros(0)
        if len(self._hub_columns):
            on_border = self._dense.border_values(border_side + prices @ self._border)
            pressure += self._border_gates @ on_border
        solution = alone - self._clusters.solve(pressure)
        solution[self._hub_rows] = prices[self._tie_count :]
        solution[self._hub_columns] = on_border
        dv, dw, _ = np.split(solution, [len(of_variables), first_joint])
        return dv, dw, prices[: self._tie_count]


def _have_one_pattern(first: sp.csr_array, second: sp.csr_array | None) -> bool:
    if second is None:
        return False
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(
        first.indices, second.indices
    )
