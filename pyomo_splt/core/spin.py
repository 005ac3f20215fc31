"""Waiting without sleep, and without the interpreter's lock."""

from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.jit import kernel


@intrinsic
def _look(context: Any, counter: Any) -> Any:
    """counter[0], read afresh each time. On x86 it first lets the core's other thread run."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if llvmlite.binding.get_process_triple().startswith("x86_64"):
            kind = ir.FunctionType(ir.VoidType(), [])
            pause = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause")
            builder.call(pause, [])
        array = target.make_array(signature.args[0])(target, builder, arguments[0])
        return builder.load_atomic(array.data, "acquire", 8)

    return numba.int64(counter), generate


@kernel
def changes(counter: Ints, seen: int, looks: int) -> bool:
    """Whether another thread moves counter[0] on from `seen` within so many looks."""
    while looks > 0 and _look(counter) == seen:  # type: ignore[call-arg]
        looks -= 1
    return looks > 0
