"""The pool that the options ask for."""

from pyomo_splt.cluster.pool import Pool
from pyomo_splt.cluster.threads import ThreadPool, cores
from pyomo_splt.core.options import Options


def open_pool(options: Options, name: str, threads_pay: bool) -> Pool:
    """A named algorithm gets its threads, whether or not they pay."""
    if options.has_cluster:
        from pyomo_splt.cluster.remote import DaskPool  # dask loads only if needed.

        return DaskPool(options, name)
    threads = options.threads or cores()
    wanted = threads > 1 and (threads_pay or options.algorithm != "auto")
    return ThreadPool(threads) if wanted else Pool()
