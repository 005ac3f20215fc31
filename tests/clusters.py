"""A scheduler and workers started by hand with dask's own commands, on loopback."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

from distributed import Client

DASK = Path(sys.executable).with_name("dask")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)


class ByHand:
    def __init__(self, folder, protocol="tcp", environment=None):
        self.folder, self.environment = folder, os.environ | (environment or {})
        self.address, self.workers = f"{protocol}://127.0.0.1:{free_port()}", {}
        self.scheduler = self._start("scheduler", "--host", self.address)

    def _start(self, *arguments, python_path=None):
        environment = self.environment | ({"PYTHONPATH": str(python_path)} if python_path else {})
        command = [DASK, *arguments, "--dashboard-address", "127.0.0.1:0"]
        return subprocess.Popen(
            command, cwd=self.folder, env=environment, stderr=subprocess.DEVNULL
        )

    def add(self, *names, python_path=None, threads=1):
        flags = ["--no-nanny", "--nthreads", str(threads), "--host", "127.0.0.1", "--no-dashboard"]
        for name in names:
            self.workers[name] = self._start(
                "worker", self.address, "--name", name, *flags, python_path=python_path
            )
        eventually(lambda: set(names) <= set(self.names()))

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
        self.client.close(timeout=2)
        for process in [*self.workers.values(), self.scheduler]:
            process.kill()
            process.wait()
