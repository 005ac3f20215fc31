"""A quick sample of the random models with `Blocks`. `tests/random_blocks.py` runs more."""

import pytest
from random_blocks import check

pytestmark = pytest.mark.filterwarnings("ignore:.*outside its bounds")


@pytest.mark.parametrize("seed", range(30))
def test_agrees_with_the_model_typed_out(seed):
    check(seed, again=seed % 3 == 0)


@pytest.mark.parametrize("options", [{"algorithm": "bgs"}, {"subsolver": "highs"}], ids=str)
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_named_methods_agree(seed, options):
    check(seed, **options)
