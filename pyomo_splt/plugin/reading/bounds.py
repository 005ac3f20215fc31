"""Reading the bounds of a model's variables."""

from collections.abc import Iterable
from operator import attrgetter

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.reading.expressions import Reader

_PLAIN_BOUNDS: set[type] = {type(None), int, float, np.float64}


def open_ended(lower: Floats, upper: Floats, infinity: float) -> tuple[Floats, Floats]:
    """Make infinite the ends whose size is at least `infinity`, unless both ends are equal."""
    ranged = lower != upper
    return (
        np.where(ranged & (lower <= -infinity), -np.inf, lower),
        np.where(ranged & (upper >= infinity), np.inf, upper),
    )


def number_by_first_use(keys: Ints) -> tuple[Ints, Ints]:
    """Return the first position of each distinct key, ascending, and each key's rank among those."""
    if len(keys) and (keys == keys[0]).all():
        return np.zeros(1, int), np.zeros(len(keys), np.int32)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    return first[order], rank[inverse]


def read_bounds(
    reader: Reader, variables: list[VarData], fixed: Flags, infinity: float
) -> tuple[Floats, Floats, Ints]:
    """Return the lower and the upper bounds, and the columns of the integer variables that are not fixed.

    A fixed variable has its value as both bounds.
    """
    domain_lower, domain_upper, integers = _domain_bounds(variables, fixed)
    # fmax and fmin pass over NaN, which stands for no bound.
    lower = np.fmax(np.fmax(_own_bounds(reader, variables, "_lb"), domain_lower), -np.inf)
    upper = np.fmin(np.fmin(_own_bounds(reader, variables, "_ub"), domain_upper), np.inf)
    lower, upper = open_ended(lower, upper, infinity)
    for column in np.flatnonzero(fixed).tolist():
        number = variables[column].value
        if number is None or not np.isfinite(number):
            raise ModelError(f"Var '{variables[column].name}' is fixed but has no finite value")
        lower[column] = number
        upper[column] = number
    return lower, upper, integers


def _domain_bounds(variables: list[VarData], fixed: Flags) -> tuple[Floats, Floats, Ints]:
    """Return the ends of each variable's domain, with NaN for none, and the free integer variables."""
    domains = list(map(attrgetter("domain"), variables))
    first, which = number_by_first_use(np.fromiter(map(id, domains), np.int64, len(domains)))
    intervals = [domains[i].get_interval() for i in first]
    discrete = np.array([step != 0 for _, _, step in intervals], bool)[which] & ~fixed
    refused = discrete & ~np.array([_is_integer_range(*each) for each in intervals], bool)[which]
    if refused.any():
        variable = variables[refused.argmax()]
        raise ModelError(
            f"Var '{variable.name}' has the domain {variable.domain.name}, which is neither an "
            "interval nor a range of consecutive integers. Write it as a multiple of an integer "
            "Var, or as a sum of binary Vars times its values"
        )
    lower = np.array([low for low, _, _ in intervals], dtype=float)
    upper = np.array([high for _, high, _ in intervals], dtype=float)
    return lower[which], upper[which], np.flatnonzero(discrete)


def _is_integer_range(low: float | None, high: float | None, step: float | None) -> bool:
    return step == 1 and all(end is None or float(end).is_integer() for end in (low, high))


def _own_bounds(reader: Reader, variables: list[VarData], slot: str) -> Floats:
    """Return the bounds in the variables' `_lb` or `_ub`, with NaN for none.

    The slots are read directly, because Pyomo's public properties cost several times more.
    """
    given = list(map(attrgetter(slot), variables))
    kinds = set(map(type, given))
    if kinds == {type(None)}:
        return np.full(len(given), np.nan)
    if not kinds <= _PLAIN_BOUNDS:
        given = [
            bound if bound.__class__ in _PLAIN_BOUNDS else reader.number(bound, variable)
            for bound, variable in zip(given, variables, strict=True)
        ]
    numbers = np.array(given, dtype=float)
    missing = np.isnan(numbers)
    if missing.sum() > given.count(None):
        column = next(i for i in np.flatnonzero(missing) if given[i] is not None)
        raise ModelError(
            f"Var '{variables[column].name}' has a bound that is NaN; use None for no bound"
        )
    return numbers


def fixed_outside_bounds(fixed: Iterable[VarData]) -> list[str]:
    """Return one note if any of these fixed variables lies outside its bounds, and otherwise none."""
    found = list(filter(_is_outside_bounds, fixed))
    if not found:
        return []
    more = f", as are {len(found) - 1:,} more" if len(found) > 1 else ""
    return [
        f"Var '{found[0].name}' is fixed at {found[0].value:g}, outside its bounds "
        f"{found[0].bounds}{more}. The fixed value is used"
    ]


def _is_outside_bounds(variable: VarData) -> bool:
    low, high = variable.bounds
    at = variable.value
    slack = 1e-9 * abs(at)
    return (low is not None and at < low - slack) or (high is not None and at > high + slack)
