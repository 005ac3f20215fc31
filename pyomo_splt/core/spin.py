"""How threads wait for one another without going to sleep.

A thread that finds the interpreter's lock taken sleeps at once. Its core may then run slowly for
far longer than the wait, above all in a virtual machine. So a kernel that threads run side by
side begins with `leave` and ends with `rejoin`, which spins until the other threads are in such
kernels too. That is only a hint: the spin is short, and no result depends on it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.jit import kernel, leaf

_intrinsic: Any = intrinsic  # Its stubs take the first parameter for one that callers pass.
_sched_yield = numba.types.ExternalFunction("sched_yield", numba.int32())
_TAKEN, _USERS = range(2)
_TURN_LOOKS = 50_000  # About a millisecond, at most.
_SYMBOL = "pyomo_splt_turn"  # Cached kernels cannot hold an address, so they find it by name.
_turn, _counting = np.zeros(2, np.int64), threading.Lock()
llvmlite.binding.add_symbol(_SYMBOL, _turn.ctypes.data)


def _word(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of words[i], for an array or a pointer."""
    kind, words = signature.args[0], arguments[0]
    if isinstance(kind, numba.types.Array):
        words = target.make_array(kind)(target, builder, words).data
    return builder.gep(words, [arguments[1]])


@_intrinsic
def _turn_address(context: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        known = builder.module.globals.get(_SYMBOL)
        return known or ir.GlobalVariable(builder.module, ir.IntType(64), _SYMBOL)

    return numba.types.CPointer(numba.int64)(), generate


@_intrinsic
def _look(context: Any, words: Any, i: Any) -> Any:
    """words[i], read afresh. On x86 it first pauses, which spares a core's other thread."""

    def generate(target: Any, builder: Any, *call: Any) -> Any:
        if llvmlite.binding.get_process_triple().startswith("x86_64"):
            kind = ir.FunctionType(ir.VoidType(), [])
            pause = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause")
            builder.call(pause, [])
        return builder.load_atomic(_word(target, builder, *call), "acquire", 8)

    return numba.int64(words, numba.intp), generate


@_intrinsic
def _swap(context: Any, words: Any, i: Any, value: Any) -> Any:
    """Set words[i], and return what it held, in one step."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = _word(target, builder, signature, arguments)
        return builder.atomic_rmw("xchg", word, arguments[2], "acq_rel")

    return numba.int64(words, numba.intp, numba.int64), generate


@leaf
def leave() -> None:
    """Say that this thread has let go of the interpreter."""
    _swap(_turn_address(), _TAKEN, 0)


@leaf
def rejoin() -> None:
    """Wait for the turn to go back to the interpreter."""
    turn = _turn_address()
    for _ in range(_TURN_LOOKS if _look(turn, _USERS) else 0):
        if not _look(turn, _TAKEN) and not _swap(turn, _TAKEN, 1):
            return


@contextmanager
def taking_turns() -> Iterator[None]:
    """Outside this, `rejoin` never waits."""
    with _counting:
        _turn[_USERS] += 1
    try:
        yield
    finally:
        with _counting:
            _turn[_USERS] -= 1


@kernel
def changes(counter: Ints, seen: int, looks: int) -> bool:
    """Whether another thread moves counter[0] on from `seen` within so many looks."""
    leave()
    while looks > 0 and _look(counter, 0) == seen:
        looks -= 1
    if looks > 0:
        rejoin()
    return looks > 0


@kernel
def give_way(counter: Ints, looks: int) -> None:
    """Spin while counter[0] is zero, but let any other thread have the core. For POSIX only."""
    while looks > 0 and not _look(counter, 0):
        looks -= 1
        if looks % 128 == 0:
            _sched_yield()
