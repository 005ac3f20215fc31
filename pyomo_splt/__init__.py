"""A Pyomo solver for traffic, flows and other convex models min Σ f(c·x).

Importing the package registers the solver ``"splt"`` with both of Pyomo's factories. The public
names are those in ``__all__`` here and in ``pyomo_splt.traffic``. Other modules are internal.
"""

from pyomo_splt.core.errors import ClusterError, InputError, ModelError, OptionError, SpltError
from pyomo_splt.core.version import VERSION as __version__
from pyomo_splt.plugin.analysis import analyze
from pyomo_splt.plugin.by_rule.component import Blocks
from pyomo_splt.plugin.flows.expansion import register as _register_expansion
from pyomo_splt.plugin.legacy import register as _register

__all__ = [
    "Blocks",
    "ClusterError",
    "InputError",
    "ModelError",
    "OptionError",
    "SpltError",
    "__version__",
    "analyze",
]

_register()
_register_expansion()
