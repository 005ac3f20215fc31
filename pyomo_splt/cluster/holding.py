"""Keeping a solve's cluster open, and its job running, until the caller has the final result.

A caller may change the engine's solution: `assign` takes circuits out of the flows, and its last
check may deny that they have converged. The dashboard must show what the caller returns.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pyomo_splt.cluster.feed import Feed


@dataclass
class Hold:
    """What is kept open for one solve."""

    stack: ExitStack
    feed: Feed | None = None  # None unless the solve has reached a cluster.


_hold: ContextVar[Hold | None] = ContextVar("hold", default=None)


@contextmanager
def holding_cluster() -> Iterator[Hold]:
    """Keep the cluster of the one solve in this block. The caller must end the hold's feed."""
    with ExitStack() as stack:
        hold = Hold(stack)
        stack.callback(_hold.reset, _hold.set(hold))
        yield hold


def waiting_hold() -> Hold | None:
    """Return the hold whose solve has yet to begin, if there is one."""
    hold = _hold.get()
    return hold if hold is not None and hold.feed is None else None
