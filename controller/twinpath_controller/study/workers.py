"""Where a study's jobs run: on this machine's cores, or on a Dask cluster."""

import contextlib
import logging
import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor

from twinpath.sdk.errors import InputError, TwinpathError
from twinpath_controller.orphans import follow_parent

SAFE_PATH = "PYTHONSAFEPATH"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def local_workers(count: int) -> Iterator[Executor]:
    with _safe_path() as previous:
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker, (os.getpid(), previous))
        others = set(multiprocessing.active_children())
        try:
            yield pool
        except BaseException:
            # A job may run for minutes, and an executor has no way to stop one.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _safe_path() -> Iterator[str]:
    """Keep the working folder off the import path of new Python processes. Yields the variable's previous value.

    multiprocessing starts its processes with `python -c`, and offers no way to add the flag -P.
    """
    previous = os.environ.get(SAFE_PATH, "")
    os.environ[SAFE_PATH] = "1"
    try:
        yield previous
    finally:
        os.environ[SAFE_PATH] = previous  # Python takes an empty variable as unset.


def _start_worker(parent: int, safe_path: str) -> None:
    follow_parent(parent)
    # The parent has compiled the same kernels, and has warned already if they cannot be cached.
    logging.getLogger("twinpath_controller.compiled").setLevel(logging.ERROR)
    os.environ[SAFE_PATH] = safe_path  # A script that a plug-in runs may need to import the files beside it.


@contextlib.contextmanager
def cluster_workers(scheduler: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install Twinpath with its cluster extra, as in pip install '.[cluster]'"
        ) from None
    for name in ("distributed", "distributed.client"):  # They log a traceback for each error that they raise.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TwinpathError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise TwinpathError(f"the Dask scheduler at {scheduler} has no workers") from None
        try:
            yield client.get_executor(pure=False)
        except Exception:
            if client.status == "running":
                raise
            again = "run the same command again to go on from here"
            raise TwinpathError(f"lost the Dask scheduler at {scheduler}; {again}") from None
