"""A family's function as a sum of atoms, whose convexity can be read off their coefficients' signs:

    f(x) = Σ c·u^p·(log u)^k,    where u = scale·(x + shift).

The exponents p and k are the same for every member. c, scale and shift are arrays.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import EPSILON, Flags, Floats
from pyomo_splt.plugin.reading.templates import (
    Numbers,
    Operation,
    Raised,
    Template,
    Variable,
    holds_variable,
)

Atoms = dict[tuple[float, int], Floats]  # c, by (p, k).
CONSTANT = (0.0, 0)
LINEAR = (1.0, 0)
SQUARE = (2.0, 0)
LOG = (0.0, 1)
ENTROPY = (1.0, 1)
_Step = tuple[float | Floats, ...]  # An operation of the engine's tape, and its numbers by member.
_STEP_WIDTH = 5


class NoExpansion(Exception):
    """The function is no sum of atoms that are convex or concave, or none of them is curved."""


class Expansion(NamedTuple):
    """Holds f as its atoms, and the scale and the shift that give u."""

    atoms: Atoms
    scale: Floats
    shift: Floats
    signed: bool  # Whether the atoms equal the typed function only where u ≥ 0.

    def take(self, kept: Flags) -> "Expansion":
        """Return the expansion of the flagged members."""
        atoms = {key: c[kept] for key, c in self.atoms.items()}
        return Expansion(atoms, self.scale[kept], self.shift[kept], self.signed)

    @property
    def curved(self) -> Atoms:
        """The atoms other than the constant and u itself."""
        return {key: c for key, c in self.atoms.items() if key not in (CONSTANT, LINEAR)}

    @property
    def has_logarithm(self) -> bool:
        return any(k for _, k in self.atoms)

    def _least_u(self, lower: Floats, upper: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return self.scale * (np.where(self.scale > 0, lower, upper) + self.shift)

    def is_convex(self, sense: float, lower: Floats, upper: Floats) -> Flags:
        """Flag the members for which sense × f is defined and convex within these bounds."""
        proved = np.isfinite([self.scale, self.shift, *self.atoms.values()]).all(axis=0)
        proved &= self.scale != 0
        for (p, k), c in self.curved.items():
            # This has the sign of the atom's second derivative where u > 0.
            bend = 2 * p - 1 if k else p * (p - 1)
            proved &= sense * np.sign(c) * bend > 0
        if self.signed:
            proved &= self._least_u(lower, upper) >= 0
        return proved

    def poles(self, lower: Floats, upper: Floats) -> Flags:
        """Flag the members whose slope is infinite at the bound where u is least."""
        steep_at_zero = any(k or p < 1 for p, k in self.curved)
        reaches_zero = self._least_u(lower, upper) <= 1e-14 * np.abs(self.scale * self.shift)
        return steep_at_zero & reaches_zero

    def values(self, x: Floats) -> Floats:
        """Return each member's f(x)."""
        u = self.scale * (x + self.shift)
        with np.errstate(all="ignore"):
            log = np.log(np.maximum(u, 1e-320)) if self.has_logarithm else 0.0
            return np.sum([c * u**p * log**k for (p, k), c in self.atoms.items()], axis=0)

    def slopes(self, x: Floats) -> Floats:
        """Return each member's f′(x)."""
        u = self.scale * (x + self.shift)
        slope = np.zeros(len(x))
        with np.errstate(all="ignore"):
            for (p, k), c in self.atoms.items():
                if (p, k) == ENTROPY:
                    slope += c * (np.log(u) + 1)
                elif (p, k) == LOG:
                    slope += c * (1 / u)
                elif p:
                    slope += c * p * u ** (p - 1)
            return self.scale * slope

    def terms(self, sense: float, lower: Floats, upper: Floats) -> tuple[T.Terms, float]:
        """Return the engine's terms for sense × f, and the constant that they leave out.

        A term's row of the table holds one power. Logarithms and further powers go on the term's tape.
        """
        linear = sense * self.scale * self.atoms.get(LINEAR, 0.0)
        constant = float(np.sum(sense * self.atoms.get(CONSTANT, 0.0) + linear * self.shift))
        powers = [(sense * c, p) for (p, k), c in self.curved.items() if not k]
        first_c, first_p = powers[0] if powers else (0.0, 2.0)
        table = T.power_terms(linear, first_c, first_p, self.scale, self.shift, lower, upper).table

        steps = self._logarithm_steps(sense)
        steps += [(T.ADD_POWER, c, p, self.scale, self.shift) for c, p in powers[1:]]
        count = len(self.scale)
        tapes = np.zeros((count, len(steps), _STEP_WIDTH))
        for i, step in enumerate(steps):
            for j, numbers in enumerate(step):
                tapes[:, i, j] = numbers
        if steps:
            table[:, T.KIND] = T.TAPED
            table[:, T.START] = len(steps) * np.arange(count)
            table[:, T.STOP] = table[:, T.START] + len(steps)
        return T.Terms(table, tapes.reshape(-1, _STEP_WIDTH)), constant

    def _logarithm_steps(self, sense: float) -> list[_Step]:
        """Return the steps of a tape that sum the atoms u·log u and log u."""
        steps: list[_Step] = []
        for key, operation in ((ENTROPY, T.XLOGX), (LOG, T.LOG)):
            if key not in self.atoms:
                continue
            follows_another = bool(steps)
            steps.append((T.AFFINE, self.scale, self.shift))
            steps.append((operation,))
            steps.append((T.TIMES, sense * self.atoms[key]))
            if follows_another:
                steps.append((T.ADD,))
        return steps


def expand(template: Template, weights: Floats) -> Expansion:
    """Write weight × template as a sum of atoms, or raise NoExpansion.

    u is the first argument of a power, a logarithm or a denominator if that is linear, and otherwise x.
    """
    x_itself = {LINEAR: np.ones(len(weights))}
    arguments = _arguments(template)
    with np.errstate(all="ignore"):
        u_in_x = _atoms(arguments[0][0], x_itself) if arguments else x_itself
        if u_in_x.keys() - {CONSTANT} != {LINEAR}:
            u_in_x = x_itself
        scale = u_in_x[LINEAR]
        shift = u_in_x.get(CONSTANT, 0.0) / scale
        x_in_u = _sum({LINEAR: 1 / scale}, {CONSTANT: -shift})
        atoms = _product({CONSTANT: weights}, _atoms(template, x_in_u))
    curved = atoms.keys() - {CONSTANT, LINEAR}
    if not curved or any(k and (p, k) not in (LOG, ENTROPY) for p, k in atoms):
        raise NoExpansion
    is_quadratic = curved == {SQUARE} and all(exponent == 2 for _, exponent in arguments)
    return Expansion(atoms, scale, shift, signed=not is_quadratic)


def _arguments(template: Template) -> list[tuple[Template, float]]:
    """List the bases, denominators and arguments of logarithms that hold x, innermost first.

    Each comes with its exponent, where zero stands for a logarithm.
    """
    if isinstance(template, Raised):
        found = _arguments(template.base)
        if holds_variable(template.base):
            found.append((template.base, template.exponent))
        return found
    if not isinstance(template, Operation):
        return []
    found = [argument for operand in template.operands for argument in _arguments(operand)]
    exponent = {"log": 0.0, "div": -1.0}.get(template.operator)
    if exponent is not None and holds_variable(template.operands[-1]):
        found.append((template.operands[-1], exponent))
    return found


def _atoms(template: Template, x: Atoms) -> Atoms:
    """Return the atoms of a template, given those of its variable."""
    if isinstance(template, Variable):
        return x
    if isinstance(template, Numbers):
        return {CONSTANT: template.values}
    if isinstance(template, Raised):
        base = _atoms(template.base, x)
        if template.exponent == 2:
            return _product(base, base)
        p, c = _single_power(base)
        return {(p * template.exponent + 0.0, 0): c**template.exponent}
    operands = [_atoms(operand, x) for operand in template.operands]
    if template.operator == "sum":
        return reduce(_sum, operands)
    if template.operator == "mul":
        return reduce(_product, operands)
    if template.operator == "neg":
        return {key: -c for key, c in operands[0].items()}
    p, c = _single_power(operands[-1])
    if template.operator == "log":
        return _sum({CONSTANT: np.log(c)}, {LOG: np.full(len(c), p)})
    reciprocal = {(0.0 - p, 0): 1 / c}
    return _product(operands[0], reciprocal)


def _single_power(atoms: Atoms) -> tuple[float, Floats]:
    """Return p and c if the atoms are just c·u^p, and otherwise raise NoExpansion."""
    if len(atoms) != 1:
        raise NoExpansion
    (p, k), c = next(iter(atoms.items()))
    if k:
        raise NoExpansion
    return p, c


def _sum(left: Atoms, right: Atoms) -> Atoms:
    """Add two sums of atoms, and drop any atom that cancels to rounding in every member."""
    total = {}
    for key in left | right:
        first = left.get(key, 0.0)
        c = np.add(first, right.get(key, 0.0))
        cancels = np.isfinite(c) & (np.abs(c) <= 4 * EPSILON * np.abs(first))
        if not cancels.all():
            total[key] = c
    return total


def _product(left: Atoms, right: Atoms) -> Atoms:
    """Multiply two sums of atoms."""
    total: Atoms = {}
    for (left_p, left_k), left_c in left.items():
        for (right_p, right_k), right_c in right.items():
            total = _sum(total, {(left_p + right_p, left_k + right_k): left_c * right_c})
    return total
