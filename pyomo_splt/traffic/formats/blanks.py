"""Links that lack a time or a capacity, which is no fault where no class may use them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import uses


class Lacking(InputError):
    """A link that is open to all has no time or no capacity."""


def close(
    values: dict[str, Any],
    allowed: Sequence[str],
    where: Callable[[int], str],
    needs: Mapping[str, str],
) -> dict[int, str]:
    """Close such links. Returns, for each, the error to give if a class may use it."""
    blanks = {}
    for name, closed in (("free_flow_time", np.inf), ("capacity", 0.0)):
        for i in np.flatnonzero(np.isnan(values[name])).tolist():
            blanks[i] = f"{where(i)}: {name} is blank; give {needs[name]}"
            if uses.is_open(allowed[i]):
                raise Lacking(blanks[i])
            values[name][i] = closed
    values["free_flow_time"][list(blanks)] = np.inf
    return blanks
