"""The weights whose logit loading gives the equilibrium's link flows.

They minimise the dual of the entropy, whose gradient is the loading less those flows. Newton's method finds
them, by conjugate gradients. The preconditioner is the Hessian that the cycles would have if none overlapped.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu

from pyomo_splt.core.arrays import Floats, Ints, dot, largest
from pyomo_splt.traffic.analysis.proportional import logit

TOLERANCE = 1e-11  # Of a link's flow, as a share of the largest.
_STEPS = 100
_PATIENCE = 8  # Steps without a better fit, after which rounding has the last word.
_INNER = {"rtol": 0.1, "maxiter": 30}
_DAMPING = 0.01  # Times the misfit, it keeps steps short for arcs that have next to no flow.
_SINGULAR = 1e-10  # Many weights are redundant, so each diagonal entry grows by this share.
_OVERSHOOT = 0.5  # A step may end on an upward slope of this share of its first.


class BushCycles(NamedTuple):
    """The distinct cycles of all the bushes, from which the preconditioner is built."""

    effect: sp.csc_array  # By weight, for each distinct cycle.
    arc: Ints  # The arcs of the cores that close a cycle.
    which: Ints  # The cycle that each of those arcs closes.


def fit(cores: logit.Cores, cycles: BushCycles, given: Floats) -> Floats:
    """The flows of greatest entropy that have the same totals as those given."""
    size = cycles.effect.shape[0]
    counted = np.diff(sp.csr_array(cycles.effect).indptr) > 0  # The weights that some cycle has.
    tolerance = TOLERANCE * largest(logit.totals(cores, given, size)[:-1] * counted[:-1])

    def at(weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the arcs' shares and flows at these weights, and how far the totals are from those given."""
        share, flow = logit.load(cores, weights)
        return share, flow, np.where(counted, logit.totals(cores, flow - given, size), 0.0)

    weights = np.zeros(size)
    share, flow, misfit = at(weights)
    best = flow
    least = largest(misfit)
    idle = 0
    for _ in range(_STEPS):
        if least <= tolerance or idle > _PATIENCE:
            break
        step = np.where(counted, _newton_step(cores, cycles, share, flow, misfit), 0.0)
        length = 1.0
        slope = dot(misfit, step)
        while True:
            share, flow, misfit = at(weights + length * step)
            if dot(misfit, step) <= _OVERSHOOT * abs(slope) or length < 1e-6:
                break
            length *= 0.5
        weights = weights + length * step
        idle = idle + 1
        if largest(misfit) < least:
            best = flow
            least = largest(misfit)
            idle = 0
    return best


def _newton_step(
    cores: logit.Cores, cycles: BushCycles, share: Floats, flow: Floats, misfit: Floats
) -> Floats:
    """Return a damped Newton step in the weights, found by a few conjugate gradients."""
    effect = cycles.effect
    shape = (len(misfit),) * 2
    give = np.bincount(cycles.which, (flow * (1 - share))[cycles.arc], effect.shape[1])
    apart = (effect * give) @ effect.T
    diagonal = apart.diagonal()
    damping = _DAMPING * largest(misfit) + _SINGULAR * diagonal
    matrix = sp.csc_array(apart + sp.diags_array(damping))
    options = {"SymmetricMode": True}
    factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)

    def in_use(values: Floats) -> Floats:
        return np.where(diagonal > 0, values, 0.0)

    def hessian(change: Floats) -> Floats:
        rate = logit.response(cores, share, flow, in_use(change))
        return in_use(logit.totals(cores, rate, len(change)) + damping * change)

    operator = LinearOperator(shape, hessian, dtype=float)
    preconditioner = LinearOperator(shape, factor.solve, dtype=float)
    return cg(operator, in_use(-misfit), M=preconditioner, **_INNER)[0]
