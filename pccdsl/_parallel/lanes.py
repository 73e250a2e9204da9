"""Spreading chunks of rows over threads."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
# A fixed number, so that sums are taken in the same order on every machine.
_LANES = 8
_lock = threading.Lock()
_limiters: list[Any] = []
_thread = threading.local()


@cache
def _blas(has_scipy: bool) -> Any:
    """Find the BLAS libraries that are loaded. SciPy brings one of its own, and is imported only where needed."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@cache
def keep_freed_memory() -> None:
    """glibc maps and unmaps each large array afresh, page by page, until it has seen a larger one freed."""
    np.empty(30 << 20, np.uint8)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The products here are too small for BLAS's own threads, which would spin and take the cores from the lanes."""
    with _lock:
        _limiters.append(None if _limiters else _blas("scipy.linalg" in sys.modules).limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limiter := _limiters.pop()) is not None:
                limiter.restore_original_limits()


def _mark_as_lane() -> None:
    _thread.is_a_lane = True


@cache
def _threads(process: int, count: int) -> ThreadPoolExecutor:
    """Start the threads once for each process. New ones at every pass would each keep freed memory of their own."""
    return ThreadPoolExecutor(count, "pccdsl", _mark_as_lane)


def in_lanes(work: Callable[[Iterator[Item]], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on consecutive runs of the items. Floating-point warnings are off: callers look for NaN themselves."""
    keep_freed_memory()
    # Within a lane the cores are already taken.
    if len(items) < 3 or hasattr(_thread, "is_a_lane"):
        with np.errstate(all="ignore"):
            return [work(iter(items))]
    stop = threading.Event()

    def quietly(run: Sequence[Item]) -> Result:
        with np.errstate(all="ignore"):
            return work(item for item in run if not stop.is_set())

    size = -(-len(items) // _LANES)
    runs = [items[start : start + size] for start in range(0, len(items), size)]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with single_threaded_blas():
        futures = [_threads(os.getpid(), min(cores, _LANES)).submit(quietly, run) for run in runs]
        try:
            return [future.result() for future in futures]
        finally:
            stop.set()  # After Ctrl-C or an error, the lanes end with the chunk that they are on.
            wait(futures)


def map_in_lanes(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item, in order."""
    return [result for lane in in_lanes(lambda run: list(map(function, run)), items) for result in lane]
