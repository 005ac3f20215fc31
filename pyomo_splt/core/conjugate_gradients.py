"""Conjugate gradients, for every linear system that is known only by its products."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, dot

# From a residual: that residual, projected if there are rows to keep; and its preconditioned image.
Preconditioner = Callable[[Floats], tuple[Floats, Floats]]


class Approximation(NamedTuple):
    """A solution so far, and the step that led to it."""

    x: Floats
    residual: Floats
    norm: float  # The residual times its preconditioned image.
    length: float  # Of the last step. It is infinite if that direction, which x then includes once, was straight.


def iterates(
    multiply: Callable[[Floats], Floats],
    residual: Floats,
    precondition: Preconditioner = lambda r: (r, r),
    straight: float = 0.0,
) -> Iterator[Approximation]:
    """Ever better solutions of A·x = residual, from zero. They end where the curvature is at most `straight`."""
    x = np.zeros(len(residual))
    d = np.zeros(len(residual))
    last = 1.0
    length = 0.0
    while True:
        residual, scaled = precondition(residual)
        yield Approximation(x, residual, norm := dot(residual, scaled), length)
        if not norm > 0:
            return
        d = scaled + norm / last * d
        last = norm
        image = multiply(d)
        if not (bend := dot(d, image)) > straight * norm:
            if straight:
                yield Approximation(x + d, residual, 0.0, np.inf)
            return
        length = norm / bend
        x = x + length * d
        residual = residual - length * image


def solve(
    steps: Iterator[Approximation],
    enough: Callable[[Approximation, Approximation], bool],
    most: int,
) -> Floats:
    """The first solution that is `enough` beside the start, or the one after so many steps."""
    first = now = next(steps)
    while not enough(now, first) and most and (following := next(steps, None)):
        now = following
        most = most - 1
    return now.x


def price_response(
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
    steps = iterates(lambda d: d + root * respond(root * d), root * first)
    return root * solve(steps, lambda now, _: enough(root * now.residual), most)
