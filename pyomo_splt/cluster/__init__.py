"""Where work runs: in the caller's thread, on threads, or on dask workers.

There are two kinds of work, and `opening.py` chooses the place for each.

A *pool* (`pool.py`, `threads.py`, `remote.py`) keeps the batches of one solve, each of which stays
on its processor between orders. An *executor* (`executor.py`, `dask_executor.py`) runs tasks that
do not depend on one another: the trials of a search, the runs of a study, or one whole solve.

On a cluster, both tell a *feed* (`feed.py`) how their job goes, and `dashboard.py` shows that.
"""
