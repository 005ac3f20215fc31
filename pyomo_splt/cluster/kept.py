"""The local cluster that stays up inside `with solver:`."""

from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from pyomo_splt.core.options import Options

if TYPE_CHECKING:
    from distributed import Client


class KeptCluster:
    """Starts the workers that a solve asks for, and keeps them until the outermost `with` ends."""

    def __init__(self) -> None:
        self._depth = 0  # The number of `with` statements that are open.
        self._stack = ExitStack()
        self._client: Client | None = None
        self._asked_for: tuple[int, str] | None = None  # The workers, and the dashboard's address.

    def __reduce__(self) -> tuple[type["KeptCluster"], tuple[()]]:
        return KeptCluster, ()  # A copy of a solver has no cluster.

    def enter(self) -> None:
        self._depth += 1

    def leave(self) -> None:
        self._depth -= 1
        if not self._depth:
            self.close()

    def close(self) -> None:
        self._client = None
        self._stack.close()

    def serving(self, options: Options) -> Options:
        """Return the options with the kept cluster in place of `workers`. Outside `with`, they stay as they are."""
        if not self._depth or not options.workers:
            return options
        from pyomo_splt.cluster import connection  # dask loads only if needed.

        asked_for = options.workers, options.dashboard_address
        if asked_for != self._asked_for or not self._is_whole(options.workers):
            self.close()
            with ExitStack() as stack:
                self._client = connection.connect(options, stack)
                self._stack = stack.pop_all()
            self._asked_for = asked_for
        return replace(options, workers=0, scheduler=self._client)

    def _is_whole(self, workers: int) -> bool:
        """Return whether the cluster runs, and has lost none of its workers."""
        client = self._client
        return (
            client is not None and client.status == "running" and len(client.nthreads()) == workers
        )
