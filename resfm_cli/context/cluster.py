"""The connection to a Dask cluster. All that a task needs travels as its arguments."""

import asyncio
import logging
import platform
import re
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from importlib.metadata import distributions
from importlib.util import find_spec
from typing import Any

from threadpoolctl import threadpool_limits

from resfm_cli import __version__
from resfm_cli.util.errors import InputError
from resfm_cli.util.shipped import code_version

_ADDRESS = re.compile(r"((tcp|tls)://)?(\[[0-9a-fA-F:.]+\]|[\w.-]+):(?P<port>[0-9]{1,5})")
_CONNECT_SECONDS = 4
_IMPORT_SECONDS = 60  # A first import from a network file system is slow.
_REPLACEMENT_SECONDS = 120  # How long a run waits after losing its last worker.
_POLL_SECONDS = 2
_JOBS_PER_THREAD = 3
_NO_DASK = "--cluster needs Dask. Install it: pip install 'resfm-cli[cluster]'"

Software = dict[str, str]


class ClusterError(InputError):
    """The cluster failed, and not the task, which could still run elsewhere."""

    def __init__(self, trouble: str, resumable: bool = False) -> None:
        super().__init__(trouble + " The same command goes on from what was finished." * resumable)
        self.trouble = trouble


class Cluster:
    """The machines of a Dask scheduler. Raises InputError at once if they cannot be used."""

    def __init__(self, address: str) -> None:
        check_cluster_flag(address)
        self._address = address
        self._threads, self._counted, self._last_seen = 0, 0.0, time.monotonic()
        with ExitStack() as stack:
            self._client = self._connect(stack)
            with self._explaining_failures():
                self._wait_for_a_worker()
                self._check_software()
            self._held = stack.pop_all()

    def submit(self, task: Callable[..., Any], *arguments: object) -> Any:
        # Earlier jobs go first, since results are taken in order.
        return self._client.submit(_run, _software(), task, *arguments, pure=False, fifo_timeout=0)

    def share(self, value: object) -> Any:
        """Sends it once. The future stands for it among the arguments of any number of tasks."""
        # A task and not scattered data: the scheduler can then restore what a lost worker held.
        return self.submit(_hold, value)

    def in_order(self, futures: Iterable[Any]) -> Iterator[Any]:
        """The results. Only a few futures for each thread are taken ahead, so submit them lazily."""
        pending: deque[Any] = deque()
        with self._explaining_failures():
            for future in futures:
                pending.append(future)
                while len(pending) >= _JOBS_PER_THREAD * max(self._threads, 1):
                    yield self._result(pending.popleft())
            while pending:
                yield self._result(pending.popleft())

    def close(self) -> None:
        self._held.close()

    def _connect(self, stack: ExitStack) -> Any:
        try:
            import dask.config
            from distributed import Client
        except ImportError as error:
            raise ClusterError(_NO_DASK) from error
        # Dask's tracebacks and warnings would break the progress bar; failures reach us as exceptions.
        log = logging.getLogger("distributed")
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL + 1)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="distributed")
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}))
        try:
            with ThreadPoolExecutor(1) as apart:  # A notebook's thread already runs an event loop.
                apart.submit(asyncio.run, _greet(self._address)).result()
            client = Client(self._address, timeout=_CONNECT_SECONDS, set_as_default=False, name="resfm")
        except Exception as error:  # Whatever answers on a wrong port can cause any kind.
            raise ClusterError(
                f"No Dask scheduler answers at {self._address} ({_first_line(error)}). "
                "Check the address that `dask scheduler` prints, the firewall and the TLS settings."
            ) from error
        stack.callback(_disconnect, client)
        return client

    def _wait_for_a_worker(self) -> None:
        deadline = time.monotonic() + _CONNECT_SECONDS
        while not self._count_threads():
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The scheduler at {self._address} has no workers. "
                    f"Start some with `dask worker {self._address}`, and run again once they have joined."
                )
            time.sleep(0.2)

    def _check_software(self) -> None:
        found = self._client.run(_software, on_error="return", callback_timeout=_IMPORT_SECONDS)
        # A worker that cannot be reached is a lost one, and the scheduler will drop it.
        machines = {
            f"The worker {name}": each for name, each in found.items() if not isinstance(each, OSError)
        }
        try:
            # It unpacks every task, so it needs the same code.
            machines["The scheduler"] = self._client.run_on_scheduler(
                _software, callback_timeout=_IMPORT_SECONDS
            )
        except (ImportError, AttributeError) as error:
            machines["The scheduler"] = error
        for machine, theirs in machines.items():
            _require_same(machine, theirs, _software())

    def _count_threads(self) -> int:
        self._threads = sum(self._client.nthreads(callback_timeout=_IMPORT_SECONDS).values())
        self._counted = time.monotonic()
        if self._threads:
            self._last_seen = self._counted
        return self._threads

    def _result(self, future: Any) -> Any:
        while not future.done() or future.status == "lost":
            # Workers come and go, and the number of jobs in flight follows them.
            if time.monotonic() - self._counted > _POLL_SECONDS:
                self._count_threads()
            if self._counted - self._last_seen > _REPLACEMENT_SECONDS:
                raise ClusterError(
                    f"All workers of {self._address} were lost. Start new ones.", resumable=True
                )
            try:
                future.exception(timeout=_POLL_SECONDS)
            except TimeoutError:
                continue
        if future.status == "error":
            self._check_software()  # A worker that joined late may be the cause.
        return future.result()

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker as error:
            raise ClusterError(
                f"Several workers of {self._address} died on one job, most likely out of memory. "
                "Give them more memory or fewer threads.",
                resumable=True,
            ) from error
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise ClusterError(
                f"Lost the scheduler at {self._address} ({_first_line(error)}). Start it again.",
                resumable=True,
            ) from error


def check_cluster_flag(address: str) -> None:
    """What can be told without connecting, or loading Dask."""
    parts = _ADDRESS.fullmatch(address)
    if not parts or not 0 < int(parts["port"]) < 2**16:
        raise InputError(f"--cluster needs a scheduler's address, such as tcp://node1:8786, not {address!r}.")
    if not find_spec("distributed"):
        raise InputError(_NO_DASK)


async def _greet(address: str) -> None:
    """Dask's own client would wait for ever on a port that accepts and then says nothing."""
    from distributed import Security
    from distributed.comm import connect

    greeting = connect(address, _CONNECT_SECONDS, **Security().get_connection_args("client"))
    connection = await asyncio.wait_for(greeting, _CONNECT_SECONDS + 1)
    await connection.close()


def _disconnect(client: Any) -> None:
    try:
        client.close(timeout=_CONNECT_SECONDS)
    except OSError:
        return  # The scheduler is gone, which must not hide the result or an earlier error.


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__


def _require_same(machine: str, theirs: Software | Exception, ours: Software) -> None:
    remedy = "Install the same packages on every machine, then restart the scheduler and the workers."
    if isinstance(theirs, Exception):
        raise ClusterError(f"{machine} cannot load resfm {__version__} ({_first_line(theirs)}). {remedy}")
    for name, version in ours.items():
        if theirs.get(name) != version:
            raise ClusterError(
                f"{machine} has {name} {theirs.get(name)} and this machine {version}. {remedy}"
            )


# The rest runs on the cluster too.


@cache
def _software() -> Software:
    """What must agree for tasks to arrive, and to give the results that they would give here."""
    libraries = {
        "Dask": "distributed",
        "NumPy": "numpy",
        "SciPy": "scipy",
        "OpenCV": "cv2",
        "Pillow": "PIL",
        "OpenEXR": "OpenEXR",
        "PoseLib": "poselib",
    }
    return {
        "resfm": __version__,
        "resfm's source": code_version()[:12],
        "Python": ".".join(platform.python_version_tuple()[:2]),
        **{name: import_module(module).__version__ for name, module in libraries.items()},
        # Importing it would take SIGTERM away from the scheduler.
        "pycolmap": next((each.version for each in distributions(name="pycolmap")), "unknown"),
    }


@cache
def _limit_library_threads() -> None:
    """Dask runs one task on each core. Pools inside the tasks would only fight over them."""
    import cv2
    import scipy.linalg  # noqa: F401  Brings a BLAS of its own, which must be loaded to be limited.

    cv2.setNumThreads(1)
    threadpool_limits(1)


def _run(client_software: Software, task: Callable[..., Any], *arguments: object) -> Any:
    _require_same(f"A worker on {platform.node()}", _software(), client_software)
    _limit_library_threads()
    return task(*arguments)


def _hold(value: object) -> object:
    return value
