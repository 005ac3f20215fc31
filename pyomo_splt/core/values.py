"""Checks of the values that users give, as keywords or in files.

Each takes a value and the name to call it by. It returns the value as a plain Python object, so
that a NumPy scalar goes no further, or it raises an `OptionError` that has the name.
"""

import math
import numbers
import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pyomo_splt.core.errors import OptionError

Checked = TypeVar("Checked")
_LONGEST_SHOWN = 80


def refusal(value: object, name: str, wanted: str) -> OptionError:
    """The error that says what `name` must be, and what it was."""
    shown = repr(plain(value))
    if len(shown) > _LONGEST_SHOWN or "\n" in shown:
        shown = f"this {type(value).__name__}"
    return OptionError(f"{name} must be {wanted}, not {shown}")


def plain(value: Any) -> Any:
    """The value with Python's scalars in place of NumPy's, also within a tuple."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return value.item()
    if type(value) is tuple:
        return tuple(map(plain, value))
    return value


def is_number(value: object) -> bool:
    """Whether the value is a real number. True and False are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def optional(
    check: Callable[..., Checked], value: object, name: str, **rules: Any
) -> Checked | None:
    """None, or else what `check` makes of the value."""
    return None if value is None else check(value, name, **rules)


def flag(value: object, name: str) -> bool:
    """True or False, for which 1 and 0 may stand."""
    given = plain(value)
    if not (isinstance(given, int | float) and given in (0, 1)):
        raise refusal(value, name, "True or False")
    return bool(given)


def switch(value: object, name: str) -> bool:
    """A flag that is off by default, so that None is False."""
    return value is not None and flag(value, name)


def number(value: object, name: str) -> float:
    """Any real number but NaN. An integer stays an integer."""
    given = plain(value)
    if not is_number(given) or given != given:
        raise refusal(value, name, "a number")
    return given if isinstance(given, int) else float(given)


def amount(value: object, name: str, *, positive: bool = False, finite: bool = True) -> float:
    """A number that is not negative. An integer stays an integer."""
    given = plain(value)
    if not (is_number(given) and given >= 0) or (finite and given == math.inf):
        raise refusal(value, name, "a finite number ≥ 0" if finite else "a number ≥ 0")
    if positive and given == 0:
        raise OptionError(f"{name} must be above 0")
    return number(given, name)


def whole_number(value: object, name: str, *, least: int = 0) -> int:
    """An integer, for which a float such as 3.0 may stand."""
    given = plain(value)
    if not (is_number(given) and least <= given < math.inf and given == int(given)):
        wanted = "a whole number above 0" if least == 1 else f"a whole number ≥ {least}"
        raise refusal(value, name, wanted)
    return int(given)


def text(value: object, name: str) -> str:
    given = plain(value)
    if not isinstance(given, str):
        raise refusal(value, name, "text")
    return given


def label(value: object, name: str) -> str:
    """The name of a column or a matrix, which may be an integer such as a year."""
    given = plain(value)
    return str(given) if type(given) is int else text(given, name)


def one_of(value: object, name: str, choices: Sequence[str]) -> str:
    given = plain(value)
    if not (isinstance(given, str) and given in choices):
        raise refusal(value, name, " or ".join(map(repr, choices)))
    return given


def path(value: object, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise refusal(value, name, "a path")
    return Path(value)


def mapping(value: object, name: str, wanted: str = "a mapping") -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise refusal(value, name, wanted)
    return value


def instance(value: object, name: str, kind: type[Checked]) -> Checked:
    if not isinstance(value, kind):
        raise refusal(value, name, f"a {kind.__name__}")
    return value


def items(value: object, name: str, wanted: str = "a list") -> list[Any]:
    """The items of a list, set, array or other iterable. Text is not taken for its letters."""
    given = plain(value)
    is_frame = hasattr(given, "columns")  # Its items would be its headings.
    if isinstance(given, str | bytes) or is_frame or not isinstance(given, Iterable):
        raise refusal(value, name, wanted)
    return [plain(item) for item in given]


def vector(value: object, name: str, *, whole: bool = False) -> NDArray[Any]:
    """A one-dimensional array of numbers, or of `whole` numbers."""
    wanted = "a list of whole numbers" if whole else "a list of numbers"
    try:
        array = np.asarray(value)
    except ValueError:  # Its rows differ in length.
        raise refusal(value, name, wanted) from None
    if array.ndim != 1 or (len(array) and array.dtype.kind not in ("iu" if whole else "biuf")):
        raise refusal(value, name, wanted)
    return array


def names(value: object, name: str) -> list[str]:
    """A list of texts."""
    return [text(item, f"each of {name}") for item in items(value, name, "a list of names")]


def link(value: object, name: str) -> Hashable:
    """What may name a link: an id, or its nodes as a tuple, for which a list or array may stand."""
    given = plain(value)
    if isinstance(given, list | np.ndarray):
        given = plain(tuple(given))
    try:
        hash(given)
    except TypeError:
        given = None
    if given is None or isinstance(given, bool):
        raise refusal(value, name, "a link's id or its (from, to)")
    return given  # type: ignore[no-any-return]


def links(value: object, name: str) -> list[Hashable]:
    """A list of links, each as `link` takes it."""
    return [link(item, f"each of {name}") for item in items(value, name, "a list of links")]
