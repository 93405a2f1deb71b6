"""Runs a study's jobs on a Dask cluster."""

import contextlib
import logging
from collections.abc import Iterator
from concurrent.futures import Executor

from twinpath.sdk.errors import InputError, TwinpathError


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
