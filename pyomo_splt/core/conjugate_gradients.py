"""The linear system that a logit loading's response gives, by conjugate gradients."""

from collections.abc import Callable

import numpy as np

from pyomo_splt.core.arrays import Floats, dot


def relief(
    respond: Callable[[Floats], Floats],
    h: Floats,
    first: Floats,
    enough: Callable[[Floats], bool],
    most: int,
) -> Floats:
    """H·r, where r = `first` − M·H·r, M is the matrix of `respond`, and H has the curvatures `h`.

    With H·r = √H·z the system is (I + √H·M·√H)·z = √H·first. Most of its eigenvalues are near 1, and a diagonal
    scaling only spreads them. `enough` judges the error that is left in H·r's equation.
    """
    root = np.sqrt(h)
    residual, z, d, last = root * first, np.zeros(len(h)), np.zeros(len(h)), 1.0
    for _ in range(most):
        norm = dot(residual, residual)
        if not norm > 0 or enough(root * residual):
            break
        d, last = residual + norm / last * d, norm
        image = d + root * respond(root * d)
        if not (bend := dot(d, image)) > 0:
            break
        z += norm / bend * d
        residual -= norm / bend * image
    return root * z
