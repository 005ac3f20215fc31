"""Opening the pool or the executor that the options ask for. Dask is loaded only if it is needed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from pyomo_splt.cluster.executor import Executor, SerialExecutor, ThreadedExecutor, Workload
from pyomo_splt.cluster.feed import one_link
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.cluster.threads import ThreadPool, cores
from pyomo_splt.core.options import Options


def open_pool(options: Options, name: str, threads_pay: bool) -> Pool:
    """Return the pool for the batches of one solve, which the dashboard shows under `name`.

    An algorithm that the user has named gets its threads, whether or not they pay.
    """
    if options.has_cluster:
        from pyomo_splt.cluster.remote import DaskPool

        return DaskPool(options, name)
    threads = options.threads or cores()
    if threads > 1 and (threads_pay or options.algorithm != "auto"):
        return ThreadPool(threads)
    return Pool()


@contextmanager
def one_cluster(options: Options, write: Callable[[str], None]) -> Iterator[Options]:
    """Start or join the options' cluster, and yield options by which several jobs in turn all use it."""
    from pyomo_splt.cluster import connection, dashboard

    with ExitStack() as stack:
        client = connection.connect(options, stack)
        stack.enter_context(one_link(dashboard.attach(client), write))
        yield replace(options, workers=0, scheduler=client)


@contextmanager
def open_executor(options: Options, workload: Workload) -> Iterator[Executor]:
    """Yield an executor for independent tasks, and close it afterwards."""
    threads = options.threads or cores()
    with ExitStack() as stack:
        if options.has_cluster:
            from pyomo_splt.cluster.dask_executor import DaskExecutor

            yield DaskExecutor(workload, options, stack)
        elif threads > 1:
            yield ThreadedExecutor(workload, threads, stack)
        else:
            yield SerialExecutor(workload)
