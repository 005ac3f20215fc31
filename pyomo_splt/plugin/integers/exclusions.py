"""Rows that rule out single choices of the integers, or of some of them, and nothing else.

A choice v is ruled out by Σ_i (a measure of y_i ≠ v_i) ≥ 1. For a variable at one of its bounds, that measure is
its distance from the bound. Any other variable needs two new binaries, which push it above v_i or below it.
An entry of NaN in a choice stands for every value.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats, Ints


class Exclusions:
    """Collects rows ≥ `sides` in the model's variables and in `binaries` further ones."""

    def __init__(self, integers: Ints, lower: Floats, upper: Floats) -> None:
        self._integers = integers
        self._lower = lower[integers]
        self._upper = upper[integers]
        self._width = len(lower)
        self._entries: list[tuple[int, int, float]] = []  # A row, a column and a coefficient.
        self.sides: list[float] = []
        self.binaries = 0

    def _is_inside(self, choice: Floats) -> Flags:
        return (choice > self._lower) & (choice < self._upper)

    def is_one_row(self, choice: Floats) -> bool:
        """Return whether the choice can be ruled out with no new variable."""
        return not self._is_inside(choice).any()

    def obstacle(self, choice: Floats) -> int | None:
        """Return the column of a variable that lacks the bounds needed to rule the choice out, if any does."""
        lacking = self._is_inside(choice) & np.isinf(self._upper - self._lower)
        return int(self._integers[lacking.argmax()]) if lacking.any() else None

    def add(self, choice: Floats) -> None:
        """Rule out a choice that has no obstacle."""
        measures: dict[int, float] = {}
        side = 1.0
        for column, value, low, high in zip(
            self._integers.tolist(), choice, self._lower, self._upper, strict=True
        ):
            if np.isnan(value):
                continue
            if value == low:
                measures[column] = 1.0
                side += value
            elif value == high:
                measures[column] = -1.0
                side -= value
            else:
                above = self._width + self.binaries
                below = above + 1
                self.binaries += 2
                self._add_row({column: 1.0, above: low - value - 1}, low)
                self._add_row({column: -1.0, below: value - 1 - high}, -high)
                measures[above] = 1.0
                measures[below] = 1.0
        self._add_row(measures, side)

    def _add_row(self, coefficients: dict[int, float], side: float) -> None:
        row = len(self.sides)
        self._entries += [(row, column, c) for column, c in coefficients.items()]
        self.sides.append(side)

    def matrix(self) -> sp.csr_array:
        """Return the rows, over the model's variables and then the new binaries."""
        rows, columns, values = np.array(self._entries).reshape(-1, 3).T
        shape = (len(self.sides), self._width + self.binaries)
        return sp.csr_array((values, (rows.astype(int), columns.astype(int))), shape)
