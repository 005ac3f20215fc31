"""The routes' part of a Newton step, with each pair's routes eliminated.

A route r with flow z and reduced cost s has the weight θ = z/s. Its flow changes by θ times the amount by which its
pull exceeds the weighted mean of its pair's, plus its share of any change in the pair's amount. So the sums of flows
answer to the ties' prices through the θ-weighted covariance of each pair's routes.

Weights differ by twenty orders of magnitude, and a covariance of whole routes would cancel. So each pair's heaviest
route is its *key*, and the others are held as *detours*, which are their differences from the key. That is also
far sparser. A circuit is a detour with no pair.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.solvers.columns.interior.dense import Products
from pyomo_splt.solvers.columns.interior.products import heaviest


class Detours:
    """The routes at one iterate. Arrays by pair have one more entry, which stands for the circuits."""

    def __init__(self, pair: Ints, sums: sp.csr_array, weight: Floats, pairs: int) -> None:
        """`sums` has a row for each route, with what a unit of its flow adds to each tie."""
        is_key = heaviest(pair, weight, pairs)
        self._keys = np.flatnonzero(is_key)
        self._others = np.flatnonzero(~is_key)
        self._pair_of_key = pair[self._keys]
        self._pair = np.where(pair < 0, pairs, pair)[self._others]
        self._weight = weight[self._others]
        self._size = pairs + 1

        # Whatever has no key gets an empty row, after the last route.
        self._key = np.full(self._size, len(pair))
        self._key[self._pair_of_key] = self._keys
        self._sums = _with_empty_row(sums)
        self.matrix = sums[self._others] - self._sums[self._key[self._pair]]
        self._transposed = self.matrix.T

        # One over each pair's total weight, which is the curvature that its routes give to its amount.
        self._key_weight = np.append(weight, np.inf)[self._key]
        self.stiffness = 1 / (self._key_weight + self._by_pair(self._weight))
        self._share = self._weight * self.stiffness[self._pair]
        places = (self._pair, np.arange(len(self._others)))
        shares = sp.csr_array((self._share, places), (self._size, len(self._others)))
        self._mean_detour = shares @ self.matrix

    def _by_pair(self, by_detour: Floats) -> Floats:
        return np.bincount(self._pair, by_detour, self._size)

    def mean_routes(self, pairs: Ints) -> sp.csr_array:
        """Return what a further unit of each of these pairs adds to the ties."""
        return self._sums[self._key[pairs]] + self._mean_detour[pairs]

    def covariance(self) -> list[Products]:
        """Return the matrix by which the sums of flows fall as the ties' prices rise."""
        detour_count = np.bincount(self._pair, minlength=self._size)
        has_several = (detour_count > 1) & (self.stiffness > 0)
        # A pair's only detour is a multiple of its mean detour, so one product serves for both.
        own_weight = self._weight * np.where(has_several[self._pair], 1.0, 1 - self._share)
        mean_weight = np.zeros(self._size)
        mean_weight[has_several] = -1 / self.stiffness[has_several]
        return [
            Products(self.matrix, self.matrix, own_weight),
            Products(self._mean_detour, self._mean_detour, mean_weight),
        ]

    def of_keys(self, by_route: Floats) -> Floats:
        """Return, for each pair, its key's value."""
        return np.append(by_route, 0.0)[self._key]

    def beyond_keys(self, by_route: Floats) -> Floats:
        """Return, for each detour, its route's value less its key's."""
        return by_route[self._others] - self.of_keys(by_route)[self._pair]

    def mean(self, by_detour: Floats) -> Floats:
        """Return each pair's weighted mean, in which the key counts as zero."""
        return self._by_pair(self._share * by_detour)

    def shifts(self, pull: Floats) -> Floats:
        """Return the flow that these pulls move onto each detour, while the pairs' amounts stay."""
        return self._weight * (pull - self.mean(pull)[self._pair])

    def on_sums(self, shifts: Floats) -> Floats:
        """Return what these shifts add to the ties."""
        return self._transposed @ shifts

    def route_changes(self, pull: Floats, growth: Floats) -> Floats:
        """Return each route's change of flow, given the detours' pulls and the growth of each pair's amount."""
        on_detours = self.shifts(pull) + self._share * growth[self._pair]
        change = np.empty(len(self._keys) + len(self._others))
        change[self._others] = on_detours
        change[self._keys] = (growth - self._by_pair(on_detours))[self._pair_of_key]
        return change


def _with_empty_row(matrix: sp.csr_array) -> sp.csr_array:
    starts = np.append(matrix.indptr, matrix.indptr[-1:])
    rows, columns = matrix.shape
    return sp.csr_array((matrix.data, matrix.indices, starts), (rows + 1, columns))
