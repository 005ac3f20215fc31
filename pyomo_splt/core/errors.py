"""The errors that the package raises on purpose."""

import logging


class SpltError(Exception):
    """The base class of every error that the package raises on purpose.

    Examples
    --------
    >>> import pyomo_splt
    >>> from pyomo_splt import traffic
    >>> try:
    ...     traffic.read_network("nowhere.csv")
    ... except pyomo_splt.SpltError as error:
    ...     print(error)
    nowhere.csv: No such file or directory
    """


class ModelError(SpltError, ValueError):
    """The Pyomo model is outside the class that the solver accepts. The message names the component.

    Examples
    --------
    >>> import pyomo_splt
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 3))
    >>> m.wave = pyo.Objective(expr=pyo.sin(m.x))
    >>> try:
    ...     pyo.SolverFactory("splt").solve(m)
    ... except pyomo_splt.ModelError as error:
    ...     print("wave" in str(error))
    True
    """


class OptionError(SpltError, ValueError):
    """An option or a keyword has an unknown name or a bad value.

    Examples
    --------
    >>> import pyomo_splt
    >>> from pyomo_splt import traffic
    >>> try:
    ...     traffic.Logit(-1)
    ... except pyomo_splt.OptionError as error:
    ...     print(error)
    Logit's theta must be a number above 0...
    """


class InputError(SpltError, ValueError):
    """A file or a table cannot be used as given. The message names the file and the line.

    Examples
    --------
    >>> import pyomo_splt
    >>> from pyomo_splt import traffic
    >>> try:
    ...     traffic.read_demand({(1, 2): -5})
    ... except pyomo_splt.InputError as error:
    ...     print(error)
    the demand: the demand from 1 to 2 is -5.0; it must be a finite number ≥ 0
    """


class ClusterError(SpltError, RuntimeError):
    """The dask cluster cannot be reached, has been lost, or cannot run the work.

    Examples
    --------
    >>> import pyomo_splt
    >>> issubclass(pyomo_splt.ClusterError, RuntimeError)
    True
    """


class SubsolverError(SpltError, RuntimeError):
    """HiGHS refused or failed on a subproblem."""


class OutOfTime(SpltError):
    """A subsolver reached the deadline of its request."""


def warn(*notes: str) -> None:
    """Log what was assumed or left out."""
    for note in notes:
        logging.getLogger("pyomo_splt").warning(note)
