"""Whether the terms that an earlier solve made of its objective are also those of the model as it now is."""

from dataclasses import fields, is_dataclass

import numpy as np

from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Family


def still_hold(terms: ModelTerms, flat: FlatModel, forms: Forms) -> bool:
    """Return whether all that the terms were made from is the same in `flat` and in its `forms`."""
    before = terms.split.flat
    if terms.rest_on_rows or before.objective is not flat.objective or before.sense != flat.sense:
        return False
    # The earlier model keeps its variables alive, so equal ids mean the same variables.
    if before.column != flat.column:
        return False
    if not _are_equal(_numbers(terms.split.forms), _numbers(forms)):
        return False
    try:
        return _are_equal(before.tree, flat.tree)
    except RecursionError:  # A tree that could be read may still be too deep to compare.
        return False


def _numbers(forms: Forms) -> list[np.ndarray]:
    """Return the bounds and the substitutions, which are all that forms know of a model."""
    bounds = [forms.given.lower, forms.given.upper, forms.p.lower, forms.p.upper]
    return [*bounds, *forms.forward, forms.offset]


def _are_equal(first: object, second: object) -> bool:
    """Compare two trees, or any of their parts, number by number."""
    if isinstance(first, Family) and isinstance(second, Family):
        return _are_equal(
            (first.template, first.weights, first.keys),
            (second.template, second.weights, second.keys),
        )
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_are_equal, first, second))
    if type(first) is not type(second):
        return False
    if is_dataclass(first):
        names = (field.name for field in fields(first))
        return all(_are_equal(getattr(first, name), getattr(second, name)) for name in names)
    return first == second
