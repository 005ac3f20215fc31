"""The choices in reading a model that have differed between releases.

A checkpoint of 0.1.2 fits only the problem that its own choices gave. A change that alters the order of the
variables, or any number of a term, needs an entry here.
"""

import math
from typing import NamedTuple


class Conventions(NamedTuple):
    infinity: float = 1e20  # As for HiGHS, a bound or a side this large restricts nothing.
    # A row's number × (sum) is opened in place, which orders variables.
    spreads_factors: bool = True
    # A linear cost within so many roundings of zero is zero, as it could be a ray.
    residue: float = 8.0
    centres: int = 20  # The most leaves of one term that refine its grid.
    parallel_rows: bool = True  # Rows on a term's own form narrow its domain.
    families: bool = True  # Like summands are read as arrays, and their terms come last.


TODAYS = Conventions()
OF_0_1_2 = Conventions(math.inf, False, 0.0, 0, False, False)
