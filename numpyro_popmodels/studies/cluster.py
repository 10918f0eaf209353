"""Run fits on a Dask cluster, saying what is wrong when it cannot."""

import pickle
import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from typing import Any

from .. import _source
from .._console import say
from .._errors import InputError, quoted
from .._version import __version__

_PATIENCE = 5.0  # seconds without a result, after which the cluster is asked how it is
_PAUSE = 0.2  # seconds between looks for a first worker
_REMINDER = 300.0  # seconds between notices that there is no worker


class Cluster:
    """A connection to a scheduler. Dask itself reruns the tasks of a worker that dies."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._noticed = client, address, -_REMINDER
        self._code = (__version__, _source.digest())

    def threads(self) -> int:
        """How many tasks can run at once. If none can, say so, since workers may still be in a queue."""
        count = sum(self._client.nthreads().values())
        if not count and time.monotonic() - self._noticed >= _REMINDER:
            self._noticed = time.monotonic()
            say(
                f"The Dask scheduler at {self._address} has no worker, so the work is waiting. Start one with "
                f"`dask worker {self._address}`, or stop with Ctrl-C; finished fits are saved.",
                error=True,
            )
        return count

    def workers_with_gpus(self) -> list[str]:
        """The addresses of the workers on which JAX finds a GPU. It waits for a first worker."""
        while not self.threads():
            time.sleep(_PAUSE)

        # Nested, as `checked` is below. A worker that lacks the package is reported by its first task.
        def has_gpu() -> bool:
            try:
                from numpyro_popmodels.engine.runtime.devices import is_accelerated
            except ImportError:
                return False
            return is_accelerated()

        found = self._client.run(has_gpu, on_error="ignore")
        return [address for address, answer in found.items() if answer]

    def submit(
        self, function: Callable[..., Any], *args: object, preferring: Sequence[str] = ()
    ) -> futures.Future[Any]:
        """Run a function of the package on a worker, once that has shown that it has the same package.

        It goes to one of the workers that it is `preferring`, for as long as any of those lives.
        """
        import cloudpickle

        package = __name__.partition(".")[0]

        # Nested, so that it travels by value, to a worker that may have an older package, or none.
        def checked(expected: tuple[str, str | None], payload: bytes) -> Any:
            worker = f"a worker on {socket.gethostname()}"
            try:
                from numpyro_popmodels._version import __version__ as theirs
            except ImportError:
                return f"{worker} does not have it"
            if versions := {theirs, sys.modules[package].__version__} - {expected[0]}:
                return f"{worker} has version {versions.pop()}"
            from numpyro_popmodels._source import digest

            if digest() != expected[1]:
                return f"{worker} has other source code under that version"
            task, arguments = pickle.loads(payload)
            return [task(*arguments)]

        where = {"workers": list(preferring), "allow_other_workers": True} if preferring else {}
        return self._client.submit(checked, self._code, cloudpickle.dumps((function, args)), pure=False, **where)

    def wait(self, running: set[Any]) -> tuple[list[Any], set[Any]]:
        """Wait until some tasks have finished, and return their results and the tasks still running."""
        import distributed

        while True:
            with suppress(TimeoutError):
                finished, running = distributed.wait(running, timeout=_PATIENCE, return_when="FIRST_COMPLETED")
                break
            self.threads()
        results = [future.result() for future in finished]
        for result in results:
            if isinstance(result, str):
                raise InputError(
                    f"This machine has numpyro_popmodels {__version__}, but {result}, and their results must not be "
                    "mixed. Install the same version everywhere, and restart the workers."
                )
        return [result for (result,) in results], running

    def is_lost(self) -> bool:
        """Whether the scheduler has stopped answering."""
        try:
            self._client.sync(self._client.scheduler.identity, callback_timeout=_PATIENCE)
        except Exception:
            return True
        return bool(self._client.status != "running")


@contextmanager
def connected(address: str) -> Iterator[Cluster]:
    """Connect to a scheduler, and turn the cluster's failures into messages that name their cause."""
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask. Install the extra: pip install ".[dask]" in the checkout.') from None
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {quoted(address)}: {error}. Start one with `dask scheduler --host "
            "127.0.0.1`, or check its address and certificates."
        ) from None
    with client, client.as_current():
        cluster = Cluster(client, address)
        try:
            yield cluster
        except InputError:
            raise
        except (Exception, futures.CancelledError) as error:
            if cluster.is_lost():
                raise InputError(
                    f"The connection to the Dask scheduler at {address} was lost. Start the scheduler again, and run "
                    "the same command to resume; finished fits are saved."
                ) from None
            if isinstance(error, distributed.KilledWorker):
                raise InputError(
                    "Every worker that tried one of the fits died. Check the workers' memory and logs, and run "
                    "again to resume."
                ) from None
            if isinstance(error, futures.CancelledError):
                raise InputError(
                    "The Dask scheduler cancelled the work, as on a restart. Run again to resume."
                ) from None
            raise
