"""Packed objects come back whole, and keep each distinct array once."""

import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pyomo_splt.plugin.by_rule.packing import Packed


@given(st.integers(0, 2**32), st.sampled_from(["u4", "i8", "f8"]))
def test_any_array_survives_packing_and_pickling(seed, kind):
    array = np.frombuffer(bytearray(np.random.default_rng(seed).bytes(4096)), kind)
    found = pickle.loads(pickle.dumps(Packed({"array": array}))).unpack()["array"]
    assert found.dtype == array.dtype
    assert found.tobytes() == array.tobytes()


def test_equal_arrays_travel_once():
    noise = np.random.default_rng(0).random(10_000)
    packed = [Packed((key, noise.copy())) for key in range(20)]
    assert len(pickle.dumps(packed)) < 1.2 * noise.nbytes
