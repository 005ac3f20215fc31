"""Network models as their users type them end optimal, with duals that prove it."""

import pyomo.environ as pyo
import pytest
from checks import kkt_residual, solve
from typed_networks import MODELS, build

# The check takes linear rows only. test_convex_rows.py has Merchant and Nemhauser's model.
WITH_LINEAR_ROWS = [name for name in MODELS if name != "merchant_nemhauser"]


@pytest.mark.parametrize("seed", [101, 102])
@pytest.mark.parametrize("name", WITH_LINEAR_ROWS)
def test_the_duals_prove_the_optimum(name, seed):
    model = build(name, "small", seed)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(model)
    largest_dual = max(map(abs, model.dual.values()))
    assert kkt_residual(model) < 1e-6 * max(largest_dual, 1.0)
