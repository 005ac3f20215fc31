"""The errors that the package raises on purpose."""

import logging


class SpltError(Exception):
    """Base class of the package's errors."""


class ModelError(SpltError, ValueError):
    """The model is outside the class that the solver accepts."""


class OptionError(SpltError, ValueError):
    """An option has an unknown name or a bad value."""


class InputError(SpltError, ValueError):
    """A file or a table cannot be used as given."""


class ClusterError(SpltError, RuntimeError):
    """The dask cluster cannot be reached or cannot run the blocks."""


class SubsolverError(SpltError, RuntimeError):
    """HiGHS refused or failed on a subproblem."""


class OutOfTime(SpltError):
    """A subsolver reached the deadline of its request."""


def warn(*notes: str) -> None:
    """Log what was assumed or left out."""
    for note in notes:
        logging.getLogger("pyomo_splt").warning(note)
