"""A real Dask scheduler and workers, each with two threads, on loopback."""

import contextlib
import sys

from tests.support.processes import Process, free_port


@contextlib.contextmanager
def dask_cluster(folder, workers):
    address, dask = f"tcp://127.0.0.1:{free_port()}", [sys.executable, "-m", "dask"]
    local = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    scheduler = [*dask, "scheduler", "--host", address, *local]
    worker = [*dask, "worker", address, "--host=127.0.0.1", "--no-nanny", "--nthreads=2", *local]
    with contextlib.ExitStack() as processes:
        for index, command in enumerate([scheduler, *[worker] * workers]):
            processes.callback(Process(command, folder / f"{index}.log", cwd=folder).stop)
        yield address
