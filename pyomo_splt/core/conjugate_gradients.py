"""Conjugate gradients, for every linear system that is known only by its products."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, dot

# Takes a residual. Returns the residual, projected if rows must be kept, and its preconditioned image.
Preconditioner = Callable[[Floats], tuple[Floats, Floats]]


class Approximation(NamedTuple):
    """A solution so far, and the step that led to it."""

    x: Floats
    residual: Floats
    norm: float  # The residual times its preconditioned image.
    # The last step's length. Infinity marks a direction of no curvature, which x then includes once.
    length: float


def iterates(
    multiply: Callable[[Floats], Floats],
    residual: Floats,
    precondition: Preconditioner = lambda r: (r, r),
    straight: float = 0.0,
) -> Iterator[Approximation]:
    """Yield ever better solutions of A·x = residual, starting from zero. `multiply` applies A.

    The solutions end at a direction whose curvature is at most `straight`.
    """
    x = np.zeros(len(residual))
    direction = np.zeros(len(residual))
    last_norm = 1.0
    length = 0.0
    while True:
        residual, preconditioned = precondition(residual)
        norm = dot(residual, preconditioned)
        yield Approximation(x, residual, norm, length)
        if not norm > 0:
            return
        direction = preconditioned + norm / last_norm * direction
        last_norm = norm
        image = multiply(direction)
        curvature = dot(direction, image)
        if not curvature > straight * norm:
            if straight:
                yield Approximation(x + direction, residual, 0.0, np.inf)
            return
        length = norm / curvature
        x = x + length * direction
        residual = residual - length * image


def solve(
    steps: Iterator[Approximation],
    enough: Callable[[Approximation, Approximation], bool],
    most: int,
) -> Floats:
    """Return the first solution for which `enough(solution, start)` holds, or the one after `most` steps."""
    first = next(steps)
    now = first
    while not enough(now, first) and most:
        following = next(steps, None)
        if following is None:
            break
        now = following
        most -= 1
    return now.x


def price_response(
    respond: Callable[[Floats], Floats],
    h: Floats,
    first: Floats,
    enough: Callable[[Floats], bool],
    most: int,
) -> Floats:
    """Return the change of prices H·r once flows have answered to it: r = `first` − M·H·r.

    `respond` applies M, and H is the diagonal matrix of the curvatures `h`. `enough` judges the
    error that is left in the equation of H·r.

    With H·r = √H·z the system is (I + √H·M·√H)·z = √H·first. Most of its eigenvalues are near 1,
    so it gets no diagonal scaling, which would only spread them.
    """
    root = np.sqrt(h)
    steps = iterates(lambda d: d + root * respond(root * d), root * first)
    return root * solve(steps, lambda now, _: enough(root * now.residual), most)
