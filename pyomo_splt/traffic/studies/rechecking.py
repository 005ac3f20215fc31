"""Whether a run of `run.npz` version 1 still is the answer to its inputs.

Its digest shows that the tables are the same. But some tables of changes, and some blank class tolls,
were read wrongly when it was written. So its flows are tested on the network as it is read today.
"""

from dataclasses import replace

import numpy as np

from pyomo_splt.core.options import Options
from pyomo_splt.traffic.analysis.last_check import examine
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.result import record_of
from pyomo_splt.traffic.studies import records

_LEAST_GAP = 1e-6  # Stored flows are rounded, so they cannot be held to a smaller gap.
_ROUNDING = 1e-6


def still_holds(record: records.RunRecord, state: stored.Stored, instance: Instance) -> bool:
    """Say whether the run has the instance's links, times and tolls, and is its equilibrium."""
    if (state.links, state.origins) != stored.keys_of(instance):
        return False
    result = records.as_result(record, state, instance)
    if result.status != "converged":
        return bool(np.allclose(instance.delays.time(state.flow), state.time, rtol=_ROUNDING))
    today = np.append(result.time, result.summary()["toll_revenue"])
    written = np.append(state.time, record.summary["toll_revenue"])
    if not np.allclose(today, written, rtol=_ROUNDING):
        return False
    options = Options(rel_gap=max(result.relative_gap or 0.0, _LEAST_GAP))
    routes = replace(
        record_of(result).solution, balance=None
    )  # The record lacks the demand's multipliers.
    return not examine(record_of(result).instance, routes, options).objection
