"""A scheduler and workers started by hand with dask's own commands, on loopback."""

import asyncio
import os
import socket
import subprocess
import sys
import threading
import time

from distributed import Client, Scheduler, Worker

from pyomo_splt.engine import spreading
from pyomo_splt.solvers.master.sampling import BlockSeconds

# Without -P, a worker would import from its working directory.
DASK = [sys.executable, "-P", "-m", "dask"]
ANY_PORT = "127.0.0.1:0"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)


def pretend_timings(monkeypatch, first_solve):
    """Have `auto` measure this many seconds of blocks, on two workers that are 10 ms away."""
    timings = spreading.Timings(BlockSeconds(first_solve, 0.0), 0.5, 0.01)
    monkeypatch.setattr(spreading, "measure", lambda task: timings)


class ByHand:
    def __init__(self, folder, protocol="tcp", environment=None):
        self.folder, self.environment = folder, os.environ | (environment or {})
        self.address, self.workers = f"{protocol}://127.0.0.1:{free_port()}", {}
        self.scheduler = self._start("scheduler", "--host", self.address)

    def _start(self, *arguments, python_path=None):
        environment = self.environment | ({"PYTHONPATH": str(python_path)} if python_path else {})
        command = [*DASK, *arguments, "--dashboard-address", ANY_PORT]
        return subprocess.Popen(
            command, cwd=self.folder, env=environment, stderr=subprocess.DEVNULL
        )

    def add(self, *names, python_path=None, threads=1):
        flags = ["--no-nanny", "--nthreads", str(threads), "--host", "127.0.0.1", "--no-dashboard"]
        for name in names:
            self.workers[name] = self._start(
                "worker", self.address, "--name", name, *flags, python_path=python_path
            )
        eventually(lambda: set(names) <= set(self.names()), seconds=180)

    def names(self):
        """The address of each worker, by name."""
        return self.client.run_on_scheduler(lambda dask_scheduler: dict(dask_scheduler.aliases))

    def kill(self, name):
        self.workers[name].kill()
        self.workers.pop(name).wait()

    def __enter__(self):
        try:
            self.client = Client(self.address, timeout=60, set_as_default=False)
        except BaseException:
            self.scheduler.kill()
            raise
        return self

    def __exit__(self, *_):
        try:
            self.client.close(timeout=10)
        finally:
            for process in [*self.workers.values(), self.scheduler]:
                process.kill()
                process.wait()


class InThisProcess:
    """A scheduler and one worker on a thread of the test. They start at once."""

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._run(self._start())
        return self

    def __exit__(self, *_):
        self.crash()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def crash(self):
        """Drop the scheduler's port and its connections with no goodbye, as a killed process does."""
        self._run(self._drop())

    def _run(self, coroutine):
        asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    async def _start(self):
        where = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": ANY_PORT}
        self.scheduler = await Scheduler(port=0, **where)
        self.address = self.scheduler.address
        self._worker = await Worker(self.address, nthreads=1, **where)

    async def _drop(self):
        await self._worker.close()
        self.scheduler.stop()
        for stream in list(self.scheduler.client_comms.values()):
            stream.abort()
        await self.scheduler.close()
