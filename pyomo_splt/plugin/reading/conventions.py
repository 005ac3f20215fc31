"""The choices in reading a model that have differed between releases.

A checkpoint of 0.1.2 fits only the problem that its own choices gave. A change that alters the order of the
variables, or any number of a term, needs an entry here.
"""

import math
from typing import NamedTuple


class Conventions(NamedTuple):
    """Lists the choices made in reading a model. The defaults are today's."""

    infinity: float = 1e20  # As for HiGHS, a bound or a side this large restricts nothing.
    # Whether number × (sum) in a row is opened in place, which affects the order of the variables.
    spreads_factors: bool = True
    # A linear cost within so many roundings of zero is zero, lest it make the model unbounded.
    residue: float = 8.0
    centres: int = 20  # The most leaves of one term that refine its grid.
    parallel_rows: bool = True  # Rows on a term's own form narrow its domain.
    families: bool = True  # Like summands are read as arrays, and their terms come last.


TODAYS = Conventions()
OF_0_1_2 = Conventions(
    infinity=math.inf,
    spreads_factors=False,
    residue=0.0,
    centres=0,
    parallel_rows=False,
    families=False,
)
