"""Rotated cones: rows of the form Σ w·u² ≤ c·y·z, where the bounds keep y above zero.

Such a row allows a convex set, though its function is not convex. Divided by y it is

    Σ w·u²/y ≤ c·z,

whose function is convex. The dual of the typed row is then that of the divided row, over y.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.reading.nodes import Linear, Node, Power, Product, Sources
from pyomo_splt.plugin.reading.polyhedron import Polyhedron

Parts = list[tuple[float, Node]]  # The weighted nonlinear summands of a row.


class _Cone(NamedTuple):
    """A row's summands, sorted into its squares and its one product weight·divisor·other."""

    squares: list[tuple[float, Node, Linear]]  # Each has a weight, its node, and the u of u².
    weight: float
    divisor: Linear
    other: Linear


def divide_cones(
    p: Polyhedron, nonlinear: dict[int, Parts], column: Mapping[int, int], sources: Sources
) -> tuple[Polyhedron, dict[int, Linear]]:
    """Divide each rotated cone by its y. `nonlinear` and `sources` are changed in place.

    Returns the polyhedron with the rows' new linear parts, and the divisor of each such row.
    """
    divisors = {}
    shift = np.zeros(len(p.row_lower))
    added = sp.dok_array(p.matrix.shape)
    for row, parts in nonlinear.items():
        cone = _as_cone(p, row, parts, column)
        if cone is None:
            continue
        divisors[row] = cone.divisor
        nonlinear[row] = _quotients(cone, sources)
        shift[row] = cone.weight * cone.other.constant
        for key, coefficient in cone.other.coefficients.items():
            added[row, column[key]] = cone.weight * coefficient
    if not divisors:
        return p, {}
    matrix = sp.csr_array(p.matrix + added.tocsr())
    divided = replace(
        p, matrix=matrix, row_lower=p.row_lower - shift, row_upper=p.row_upper - shift
    )
    return divided, divisors


def typed_duals(
    duals: Floats, divisors: Mapping[int, Linear], column: Mapping[int, int], x: Floats
) -> Floats:
    """Return the duals of the rows as they were typed, from those of the divided rows at the point x."""
    typed = duals.copy()
    for row, divisor in divisors.items():
        y = divisor.constant + sum(c * x[column[key]] for key, c in divisor.coefficients.items())
        typed[row] = duals[row] / y
    return typed


def _as_cone(
    p: Polyhedron, row: int, parts: Sequence[tuple[float, Node]], column: Mapping[int, int]
) -> _Cone | None:
    """Return the row as a rotated cone, or None if it is not one."""
    sign = {(-np.inf, 0.0): 1.0, (0.0, np.inf): -1.0}.get((p.row_lower[row], p.row_upper[row]))
    if sign is None or p.entries(row):
        return None
    squares = []
    products = []
    for weight, node in parts:
        factors = _two_linear_factors(node)
        if factors is None:
            return None
        left, right = factors
        is_square = (left.constant, left.coefficients) == (right.constant, right.coefficients)
        if is_square and sign * weight > 0:
            squares.append((weight, node, left))
        elif not is_square and sign * weight < 0:
            products.append((weight, left, right))
        else:
            return None
    if len(products) != 1 or not squares:
        return None
    weight, left, right = products[0]
    least_left = _least_value(left, p, column)
    least_right = _least_value(right, p, column)
    if max(least_left, least_right) <= 0:
        return None
    divisor, other = (left, right) if least_left >= least_right else (right, left)
    return _Cone(squares, weight, divisor, other)


def _two_linear_factors(node: Node) -> tuple[Linear, Linear] | None:
    """Return the factors of a square of a linear form, or of a product of two; and else None."""
    if isinstance(node, Power) and node.exponent == 2 and isinstance(node.argument, Linear):
        return node.argument, node.argument
    if (
        isinstance(node, Product)
        and isinstance(node.left, Linear)
        and isinstance(node.right, Linear)
    ):
        return node.left, node.right
    return None


def _least_value(form: Linear, p: Polyhedron, column: Mapping[int, int]) -> float:
    """Return the least value that a linear form takes within the variables' bounds."""
    least = form.constant
    for key, coefficient in form.coefficients.items():
        if coefficient != 0:
            bounds = p.lower if coefficient > 0 else p.upper
            least += coefficient * bounds[column[key]]
    return least


def _quotients(cone: _Cone, sources: Sources) -> Parts:
    """Return each square over the divisor. A message names such a quotient by the square's text."""
    quotients: Parts = []
    for weight, square, u in cone.squares:
        numerator: Node = Power(u, 2.0)
        reciprocal: Node = Power(cone.divisor, -1.0)
        quotient: Node = Product(numerator, reciprocal)
        expression, _ = sources[id(square)]
        for node in (numerator, reciprocal, quotient):
            sources[id(node)] = expression, node
        quotients.append((weight, quotient))
    return quotients
