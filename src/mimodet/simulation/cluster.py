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
from mimodet.runtime.threads import threads
from mimodet.simulation.packing import pack, unpack
from mimodet.simulation.plan import Curve, Plan
from mimodet.simulation.provenance import curve_algorithms, curve_parts
from mimodet.simulation.schedule import Task
from mimodet.simulation.workers import Workers

_CONNECT_SECONDS = 10
# A bundle lasts long enough for the scheduler to serve every thread, and is short enough to lose.
_SECONDS_PER_THREAD, _SHORTEST, _LONGEST = 0.025, 0.5, 5.0
_LARGEST_BUNDLE = 1024


def _pack(curves: list[Curve]) -> bytes:
    parts = [part for c in curves for part in curve_algorithms(c.receiver, c.link).values()]
    return pack((curves, _revisions(curves)), parts)


def _revisions(curves: list[Curve]) -> list[dict[str, str]]:
    records = (curve_parts(curve.receiver, curve.link) for curve in curves)
    return [
        {f"revision of {part.name}": part.revision for part in parts.values()}
        | {f"{k} of {part.name}": v for part in parts.values() for k, v in part.files.items()}
        for parts in records
    ]


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> list[Curve]:
    curves, revisions = unpack(packed)
    for theirs, ours in zip(_revisions(curves), revisions, strict=True):
        for what in (what for what in ours if theirs.get(what) != ours[what]):
            raise ValueError(
                f"a Dask worker {'has another' if what in theirs else 'lacks the'} {what}"
            )
    return curves


def _run(packed: bytes, bundle: bytes) -> tuple[list[list[Any]], float]:
    curves, start, outcomes = _unpack(packed), time.perf_counter(), []
    with threads(1):  # Dask runs a task on each of a worker's threads.
        for job, numbers in pickle.loads(bundle):
            outcomes.append(job(curves[numbers[0]].link, [curves[n].receiver for n in numbers]))
    return outcomes, time.perf_counter() - start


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

    def run(packed: bytes, bundle: bytes) -> Any:
        check()  # This worker may have joined late.
        return import_module("mimodet.simulation.cluster")._run(packed, bundle)

    return check, run


class _Delivery:
    """A bundle whose result is fetched as soon as it exists, on the client's own loop.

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
        self._client, self._numbers = client, {id(c): i for i, c in enumerate(plan.curves)}
        self._threads, self._counted, self._size = -1, -math.inf, 1
        check, self._run = _entry_points(mimodet.__version__)
        with self._connected():
            client.run_on_scheduler(check)
            for answer in client.run(check, on_error="return").values():
                if isinstance(answer, ValueError):  # Other errors are of workers that have left.
                    raise answer
        # The result of a task, unlike scattered data, comes back if its worker dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._curves = client.submit(bytes, _pack(plan.curves), pure=False)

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

    def bundle_size(self) -> int:
        return self._size

    def submit(self, bundle: list[Task]) -> Any:
        jobs = [(task.job, [self._numbers[id(c.curve)] for c in task.cells]) for task in bundle]
        with self._connected():
            # As bytes, which a process without mimodet can load.
            future = self._client.submit(self._run, self._curves, pickle.dumps(jobs), pure=False)
            return _Delivery(self._client, future)

    def result(self, future: Any, seconds: float) -> list[list[Any]] | None:
        with self._connected():
            if not wait([future.arrival], seconds).done:
                return None
            outcomes, took = future.arrival.result()
        wanted = min(max(_SECONDS_PER_THREAD * self._threads, _SHORTEST), _LONGEST)
        fitting = wanted * len(outcomes) / took
        self._size = max(1, int(min(fitting, 2 * self._size, _LARGEST_BUNDLE)))
        return outcomes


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
