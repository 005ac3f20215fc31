"""A family's function as a sum of atoms, whose convexity can be read off their coefficients' signs:

    f(x) = Σ c·u^p·(log u)^k,    where u = scale·(x + shift).

The exponents p and k are the same for every member. c, scale and shift are arrays.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import EPSILON, Floats, Ints

Atoms = dict[tuple[float, int], Any]  # c, by (p, k).
CONSTANT = (0.0, 0)
LINEAR = (1.0, 0)
SQUARE = (2.0, 0)
LOG = (0.0, 1)
ENTROPY = (1.0, 1)


class NoExpansion(Exception):
    """The function is no sum of atoms that are convex or concave, or none of them is curved."""


class Expansion(NamedTuple):
    atoms: Atoms
    scale: Floats
    shift: Floats
    signed: bool  # Whether it is the function as typed only where u ≥ 0.

    def take(self, which: Ints) -> "Expansion":
        atoms = {key: c[which] for key, c in self.atoms.items()}
        return Expansion(atoms, self.scale[which], self.shift[which], self.signed)

    @property
    def curved(self) -> Atoms:
        return {key: c for key, c in self.atoms.items() if key not in (CONSTANT, LINEAR)}

    @property
    def has_logarithm(self) -> bool:
        return any(k for _, k in self.atoms)

    def _least_u(self, lower: Floats, upper: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return self.scale * (np.where(self.scale > 0, lower, upper) + self.shift)

    def is_convex(self, sense: float, lower: Floats, upper: Floats) -> Ints:
        """Flags for the members where sense × f is defined and convex within these bounds."""
        proved = np.isfinite([self.scale, self.shift, *self.atoms.values()]).all(axis=0)
        for (p, k), c in self.curved.items():
            proved &= sense * np.sign(c) * (2 * p - 1 if k else p * (p - 1)) > 0
        return proved & (self.scale != 0) & ((self._least_u(lower, upper) >= 0) | (not self.signed))

    def poles(self, lower: Floats, upper: Floats) -> Ints:
        """Flags for the members whose slope is infinite at the bound where u is least."""
        steep = any(k or p < 1 for p, k in self.curved)
        return steep & (self._least_u(lower, upper) <= 1e-14 * np.abs(self.scale * self.shift))

    def values(self, x: Floats) -> Floats:
        u = self.scale * (x + self.shift)
        with np.errstate(all="ignore"):
            log = np.log(np.maximum(u, 1e-320)) if self.has_logarithm else 0.0
            return np.sum([c * u**p * log**k for (p, k), c in self.atoms.items()], axis=0)

    def slopes(self, x: Floats) -> Floats:
        u = self.scale * (x + self.shift)
        slope = np.zeros(len(x))
        with np.errstate(all="ignore"):
            for (p, k), c in self.atoms.items():
                if k:
                    slope += c * (np.log(u) + 1 if p else 1 / u)
                elif p:
                    slope += c * p * u ** (p - 1)
            return self.scale * slope

    def terms(self, sense: float, lower: Floats, upper: Floats) -> tuple[T.Terms, float]:
        """The engine's terms for sense × f, and the constant that they leave out."""
        a = self.scale
        b = self.shift
        count = len(self.scale)
        linear = sense * a * self.atoms.get(LINEAR, 0.0)
        constant = float(np.sum(sense * self.atoms.get(CONSTANT, 0.0) + linear * b))
        powers = [(sense * c, p) for (p, k), c in self.curved.items() if not k]
        tape: list[tuple[Any, ...]] = []
        for key, operation in ((ENTROPY, T.XLOGX), (LOG, T.LOG)):
            if key in self.atoms:
                operations = [(T.AFFINE, a, b), (operation,), (T.TIMES, sense * self.atoms[key])]
                tape += [*operations, (T.ADD,)] if tape else operations
        tape += [(T.ADD_POWER, c, p, a, b) for c, p in powers[1:]]
        table = T.power_terms(linear, *(powers or [(0.0, 2.0)])[0], a, b, lower, upper).table
        program = np.zeros((count, len(tape), 5))
        for i, row in enumerate(tape):
            for j, numbers in enumerate(row):
                program[:, i, j] = numbers
        if tape:
            table[:, T.KIND], table[:, T.START] = T.TAPED, len(tape) * np.arange(count)
            table[:, T.STOP] = table[:, T.START] + len(tape)
        return T.Terms(table, program.reshape(-1, 5)), constant


def expand(template: tuple[Any, ...], weights: Floats) -> Expansion:
    """u is the first argument of a power, a logarithm or a denominator."""
    one = np.ones(len(weights))
    arguments = _arguments(template)
    with np.errstate(all="ignore"):
        first = _atoms(arguments[0][0], {LINEAR: one}) if arguments else {LINEAR: one}
        if first.keys() - {CONSTANT} != {LINEAR}:
            first = {LINEAR: one}
        scale = first[LINEAR]
        shift = first.get(CONSTANT, 0.0) / first[LINEAR]
        x = _sum({LINEAR: 1 / scale}, {CONSTANT: -shift})
        atoms = _product({CONSTANT: weights}, _atoms(template, x))
    found = Expansion(atoms, scale, shift, any(power != 2 for _, power in arguments))
    found = found._replace(signed=found.signed or found.curved.keys() != {SQUARE})
    if not found.curved or any(k and (p, k) not in (LOG, ENTROPY) for p, k in atoms):
        raise NoExpansion
    return found


def _arguments(template: tuple[Any, ...]) -> list[tuple[Any, float]]:
    """Those that hold x, innermost first, each with its exponent; zero stands for a logarithm."""
    kind = template[0]
    parts = [part for part in template[1:] if isinstance(part, tuple)]
    found = [argument for part in parts for argument in _arguments(part)]
    if kind in ("pow", "log", "div") and _holds_x(parts[-1]):
        found.append((parts[-1], template[2] if kind == "pow" else 0.0 if kind == "log" else -1.0))
    return found


def _holds_x(template: tuple[Any, ...]) -> bool:
    return template[0] == "x" or any(_holds_x(p) for p in template[1:] if isinstance(p, tuple))


def _atoms(template: tuple[Any, ...], x: Atoms) -> Atoms:
    kind = template[0]
    if kind in ("x", "number"):
        return x if kind == "x" else {CONSTANT: template[1]}
    parts = [_atoms(part, x) for part in template[1:] if isinstance(part, tuple)]
    if kind in ("sum", "mul"):
        return reduce(_sum if kind == "sum" else _product, parts)
    if kind == "neg":
        return {key: -c for key, c in parts[0].items()}
    if kind == "pow" and template[2] == 2:
        return _product(parts[0], parts[0])
    if len(parts[-1]) != 1 or next(iter(parts[-1]))[1]:
        raise NoExpansion
    (((p, _), c),) = parts[-1].items()
    if kind == "log":
        return _sum({CONSTANT: np.log(c)}, {LOG: np.full(len(c), p)})
    if kind == "pow":
        return {(p * template[2] + 0.0, 0): c ** template[2]}
    return _product(parts[0], {(0.0 - p, 0): 1 / c})


def _sum(left: Atoms, right: Atoms) -> Atoms:
    """An atom goes if it cancels to rounding in every member."""
    total = {}
    for key in left | right:
        a = left.get(key, 0.0)
        b = right.get(key, 0.0)
        if not (np.isfinite(a + b) & (np.abs(a + b) <= 4 * EPSILON * np.abs(a))).all():
            total[key] = a + b
    return total


def _product(left: Atoms, right: Atoms) -> Atoms:
    parts = ({(p + q, k + n): a * b} for (p, k), a in left.items() for (q, n), b in right.items())
    return reduce(_sum, parts, {})
