"""Running a simulation's tasks on Dask distributed."""

import math
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from importlib import import_module
from typing import Any

import mimodet
from mimodet.common.extras import require
from mimodet.common.progress import console
from mimodet.simulation.packing import Pair, pack, unpack
from mimodet.simulation.plan import Plan
from mimodet.simulation.schedule import Appetite, Task
from mimodet.simulation.workers import Done, Workers, run_remotely

_CONNECT_SECONDS = 10
# A task lasts long enough for the scheduler to serve every thread, and is short enough to lose.
_SECONDS_PER_THREAD, _SHORTEST, _LONGEST = 0.025, 0.5, 5.0


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> list[Pair]:
    return unpack(packed, "a Dask worker")


def _run(packed: bytes, order: bytes) -> Done:
    return run_remotely(_unpack(packed), *pickle.loads(order))


def _entry_points(version: str) -> tuple[Callable[..., None], Callable[..., Any]]:
    """Local functions travel as code. A process without mimodet can load them, and complain."""

    def check(dask_scheduler: Any = None) -> None:
        try:
            found = import_module("mimodet").__version__
        except (ImportError, AttributeError):
            found = None
        if found != version:
            # Dask fills in an argument of this name with the process, be it a worker.
            process = dask_scheduler or import_module("distributed").get_worker()
            raise ValueError(
                f"the Dask {type(process).__name__.lower()} at {process.address} "
                f"{f'has mimodet {found}' if found else 'lacks mimodet'}; start it in an "
                f"environment with mimodet {version}"
            )

    def run(packed: bytes, order: bytes) -> Any:
        check()  # This worker may have joined late.
        return import_module("mimodet.simulation.cluster")._run(packed, order)

    return check, run


class _Delivery:
    """A task whose result is fetched as soon as it exists, on the client's own loop.

    Dask's `result(timeout)` cancels a transfer that outlasts the timeout, and with it every other
    that shares its request. So nothing here waits on Dask, or cancels what has finished.
    """

    def __init__(self, client: Any, future: Any) -> None:
        import asyncio  # Here, because it is slow to import.

        async def fetch() -> Any:
            return await client.gather(future, asynchronous=True)

        self._future = future
        self.arrival = asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop)

    def cancel(self) -> None:
        if not self._future.done():
            self._future.cancel()


class ClusterWorkers(Workers):
    def __init__(self, client: Any, plan: Plan) -> None:
        super().__init__(plan)
        self._client, self._threads, self._counted = client, -1, -math.inf
        check, self._run = _entry_points(mimodet.__version__)
        with self._connected():
            client.run_on_scheduler(check)
            for answer in client.run(check, on_error="return").values():
                if isinstance(answer, ValueError):  # Other errors are of workers that have left.
                    raise answer
        # The result of a task, unlike scattered data, comes back if its worker dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._curves = client.submit(bytes, pack(plan.curves), pure=False)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        killed = require("distributed", "cluster").KilledWorker
        try:
            if self._client.status != "running":
                raise CancelledError(f"the client is {self._client.status}")
            yield
        except ImportError as error:
            raise ValueError(f"a Dask worker cannot run the experiment: {error}") from None
        except killed:
            raise ValueError("a task killed several workers; they may lack memory") from None
        except (CancelledError, OSError) as error:
            raise ValueError(f"lost the Dask scheduler ({error}); run again to go on") from None

    def capacity(self) -> int:
        if time.monotonic() - self._counted > 1:
            with self._connected():
                count = sum(self._client.nthreads().values())
            if count == 0 and self._threads != 0:
                console.print("The scheduler has no workers. Waiting for some.")
            self._threads, self._counted = count, time.monotonic()
        return 2 * self._threads + 1

    def appetite(self) -> Appetite:
        seconds = min(max(_SECONDS_PER_THREAD * self._threads, _SHORTEST), _LONGEST)
        return Appetite(max(self._threads, 1), seconds)

    def submit(self, task: Task, among: int | None) -> Any:
        order = pickle.dumps(self._order(task))  # A process without mimodet can load bytes.
        with self._connected():
            future = self._client.submit(self._run, self._curves, order, pure=False)
            return _Delivery(self._client, future)

    def result(self, future: Any, seconds: float) -> Done | None:
        with self._connected():
            return future.arrival.result() if wait([future.arrival], seconds).done else None


def _connect(kind: Any, address: str) -> Any:
    client = kind.__new__(kind)
    try:
        client.__init__(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Each of Dask's transports fails in its own way.
        client.status = "closed"  # Or it would hang, and print a traceback, when it is collected.
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    return client


@contextmanager
def cluster_workers(client: Any, plan: Plan) -> Iterator[Workers]:
    """`client` is a Dask client, which stays open, or a scheduler's address."""
    distributed = require("distributed", "cluster")
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(_connect(distributed.Client, client))
        elif not isinstance(client, distributed.Client):
            raise ValueError(f"client is {type(client).__name__}; expected a distributed.Client")
        yield ClusterWorkers(client, plan)
