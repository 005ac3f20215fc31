"""A digest follows the content of data, and nothing else."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from pyomo_splt import InputError
from pyomo_splt.core.digests import digest


@dataclass
class Road:
    length: float
    source: str = field(default="", compare=False)


def test_a_field_that_is_not_compared_does_not_count():
    assert digest(Road(1.0, "here.csv")) == digest(Road(1.0, "there.csv")) != digest(Road(2.0))


@pytest.mark.parametrize("thing", [object(), lambda: 0, (x for x in ()), np.array([object()])])
def test_an_object_that_shows_only_its_address_is_refused(thing):
    with pytest.raises(InputError, match="does not show its content"):
        digest({"part": [thing]})


def test_text_may_look_like_an_address():
    assert digest("<road at 0x1f>") != digest("<road at 0x2f>")
