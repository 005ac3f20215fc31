"""From a Pyomo model to a Problem, and from a Solution back to Pyomo."""

import importlib
import sys

import pyomo.common.dependencies


def _import_bare_scipy() -> None:
    """Import scipy past Pyomo's import hook.

    The hook loads all of scipy.stats, which takes close to a second, whenever anyone imports scipy,
    as numba does. Pyomo still loads the rest if it needs it.
    """
    finders = list(sys.meta_path)
    hook_module = pyomo.common.dependencies.__name__
    sys.meta_path[:] = [finder for finder in finders if type(finder).__module__ != hook_module]
    try:
        importlib.import_module("scipy")
    finally:
        sys.meta_path[:] = finders


_import_bare_scipy()
