"""Sealed messages, and the socket that carries them."""

import queue
import socket
import threading
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_splt.cluster.lane import Lane, Order
from pyomo_splt.cluster.line import Line, seal, size, unseal

SHAPES = st.tuples(st.sampled_from([0, 1, 7, 8191, 8192, 70_001]), st.sampled_from("?bId"))


def line_on(end):
    return Line(SimpleNamespace(stream=SimpleNamespace(socket=end), abort=end.close))


@contextmanager
def listening():
    """A socket, and a queue of what a line at its other end hears. None marks the end."""
    near, far = socket.socketpair()
    heard = queue.SimpleQueue()
    with near, closing(line_on(far)) as line:
        line.listen(heard.put, lambda: heard.put(None))
        yield near, heard


def as_dask_gives_it(sealed):
    return [memoryview(b"." + bytes(part))[1:] for part in sealed]


@given(st.lists(st.lists(SHAPES, max_size=4), min_size=1, max_size=3))
def test_arrays_arrive_in_order_and_fit_for_the_kernels(messages):
    random = np.random.default_rng(0)
    sent = [[random.integers(0, 100, n).astype(kind) for n, kind in own] for own in messages]
    with listening() as (near, heard), closing(line_on(near)) as line:
        line.listen(heard.put, lambda: None)
        for arrays in sent:
            line.send(seal(arrays))
        for arrays in sent:
            sealed = heard.get(timeout=60)
            assert size(sealed) >= sum(array.nbytes for array in arrays)
            for found in unseal(sealed), unseal(as_dask_gives_it(sealed)):
                for a, b in zip(arrays, found, strict=True):
                    assert a.dtype == b.dtype and np.array_equal(a, b)
                    assert b.flags.writeable and b.flags.aligned and b.flags.c_contiguous


@pytest.mark.parametrize("kept", [0, 3, 8, 12, 16, 20])
def test_half_a_message_is_never_delivered(kept):
    whole = np.array([1, 5], "<i8").tobytes() + b"hello"
    with listening() as (near, heard):
        near.sendall(whole + whole[:kept])
        near.close()
        assert bytes(heard.get(timeout=60)[0]) == b"hello"
        assert heard.get(timeout=60) is None


def test_closing_ends_both_sides_and_later_messages_are_dropped():
    with listening() as (near, heard):
        line = line_on(near)
        line.listen(heard.put, lambda: heard.put(None))
        line.close()
        assert [heard.get(timeout=60) for _ in range(2)] == [None, None]
        line.send(seal("late"))
        assert heard.empty()


def test_a_message_that_fails_part_way_ends_the_line():
    with listening() as (near, heard):
        line = line_on(near)
        line.listen(heard.put, lambda: None)
        with pytest.raises(TypeError):
            line.send([b"head", "no buffer"])
        assert heard.get(timeout=10) is None


def test_a_closing_lane_never_answers_out_of_turn():
    """The master would take the refusal of a late order for the reply to the one that is running."""
    lane, release = Lane(worker=None), threading.Event()
    order = seal(Order("batch", None, "spell", None))
    with listening() as (near, heard):
        line = line_on(near)
        line.listen(heard.put, lambda: None)
        lane._lines.add(line)
        lane._run = lambda order: release.wait(60)
        lane._take(order, line.send)
        lane._thread.shutdown = lambda **_: lane._take(order, line.send)  # One arrives just then.
        lane.close()
        release.set()
        assert heard.get(timeout=60) is None
