"""The threads, the memory and the time that a dense factor takes. It cannot be interrupted once begun."""

import timeit
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
import psutil
import scipy.linalg as la
from threadpoolctl import ThreadpoolController

from pyomo_splt.core.budget import Budget, Stop, no_time_to_factor
from pyomo_splt.core.solution import Status

# A matrix of this size is factored in a few milliseconds, at nearly the full speed.
_SAMPLE_SIZE = 500
_SHARE_OF_MEMORY = 0.8  # Of what is available, that the matrix may take.


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def using_threads(threads: int) -> AbstractContextManager[object]:
    """Let the linear algebra use so many threads, in place of one for each core."""
    return _libraries().limit(limits=threads, user_api="blas")  # type: ignore[no-any-return]


@cache
def _seconds_of_sample() -> float:
    sample = np.eye(_SAMPLE_SIZE) + 1
    with using_threads(1):
        return min(
            timeit.repeat(lambda: la.cho_factor(sample, check_finite=False), number=1, repeat=2)
        )


def check_factor(size: int, threads: int, budget: Budget) -> None:
    """Raise a `Stop` if a matrix of this size does not fit, or cannot be factored before the time limit."""
    if size <= 2 * _SAMPLE_SIZE:
        return
    needed = 8 * size**2
    if needed > _SHARE_OF_MEMORY * psutil.virtual_memory().available:
        why = f"the system in the prices of {size:,} links needs {needed / 1e9:.1f} GB, which is not free"
        raise Stop(Status.STALLED, why)
    seconds = _seconds_of_sample() * (size / _SAMPLE_SIZE) ** 3 / threads
    if not budget.has_time_for(seconds):
        raise no_time_to_factor()
