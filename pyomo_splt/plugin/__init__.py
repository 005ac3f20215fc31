"""From a Pyomo model to a Problem, and from a Solution back to Pyomo."""

import importlib
import sys

import pyomo.common.dependencies

# Pyomo's import hook loads all of scipy.stats, close to a second, whenever anyone imports scipy,
# as numba does. Import the bare package past the hook. Pyomo still loads the rest if it needs it.
_finders = list(sys.meta_path)
sys.meta_path[:] = [f for f in _finders if type(f).__module__ != pyomo.common.dependencies.__name__]
try:
    importlib.import_module("scipy")
finally:
    sys.meta_path[:] = _finders
