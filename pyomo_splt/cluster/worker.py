"""A local dask worker: this module, run with the scheduler's address, a name and a folder as its arguments.

It is a plain subprocess, so the user's script needs no `__main__` guard. It exits when its
standard input closes, which happens however the master ends.
"""

import asyncio
import gc
import logging
import os
import sys
import threading

from distributed import Worker


def _exit_with_master(pipe: int) -> None:
    """Wait until the master's end of the pipe closes, and then end this process."""
    os.read(pipe, 1)
    os._exit(0)


async def _serve(address: str, name: str, folder: str) -> None:
    """Run a worker of one thread for the scheduler at this address."""
    worker = Worker(
        address,
        name=name,
        nthreads=1,
        host="127.0.0.1",
        dashboard=False,
        dashboard_address="127.0.0.1:0",
        memory_limit=0,
        local_directory=folder,
    )
    async with worker:
        await worker.finished()


if __name__ == "__main__":
    # On Windows, BLAS hangs as it loads if a thread is reading standard input. So the pipe moves elsewhere.
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_exit_with_master, args=[pipe], daemon=True).start()
    logging.disable(logging.ERROR)  # The master reports a task's error, and a lost connection.
    gc.freeze()  # So that collections do not walk through all of dask.
    asyncio.run(_serve(*sys.argv[1:]))
