"""Running many independent tasks, with their progress: here, on any executor or Dask client, or in a pool."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from pccdsl._errors import Error, caution

Task = TypeVar("Task")
Result = TypeVar("Result")


def check_executor(executor: Any, functions: UserFunctions | None = None) -> None:
    """Refuse what could not run. Called before a fit too, so that the error does not wait for the bootstrap."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise Error("executor= takes a concurrent.futures executor, such as ProcessPoolExecutor(), or a Dask client")
    if isinstance(executor, ProcessPoolExecutor) or type(executor).__module__.startswith(("distributed", "loky")):
        pickle.dumps(functions)


def run_tasks(
    work: Callable[[Task], Result], tasks: Sequence[Task], executor: Any, progress: Progress, what: str
) -> list[Result]:
    """The results in order. A task is a pure function of its argument, so one that a dying worker lost is done here."""
    check_executor(executor)
    with without_forking(executor) as safe_executor:
        return _gather(PortableWork(work), tasks, safe_executor, progress, what)


def _gather(
    work: Callable[[Task], Result], tasks: Sequence[Task], executor: Any, progress: Progress, what: str
) -> list[Result]:
    futures: list[Any] = []
    results = []
    lost = 0
    try:
        try:
            futures.extend(executor.submit(work, task) for task in (tasks if executor is not None else ()))
        except BrokenExecutor:
            lost = len(tasks) - len(futures)
        except RuntimeError as error:
            raise Error(f"the executor takes no tasks ({error}); it must stay open until the work is done") from error
        for number, task in enumerate(tasks):
            progress.update(what, number, len(tasks))
            try:
                results.append(futures[number].result() if number < len(futures) else work(task))
            except Exception as error:
                if not _is_lost(error):
                    raise
                lost += 1
                results.append(work(task))
    finally:
        for future in () if isinstance(executor, OwnPool) else futures[len(results) :]:
            future.cancel()
    if lost:
        caution(f"a worker died; {lost} of {len(tasks)} tasks were done again in this process, with the same result")
    return results


def _is_lost(error: Exception) -> bool:
    # By name, since Dask is an extra and may not be there to import.
    of_dask = ("KilledWorker", "FutureCancelledError", "CommClosedError")
    return isinstance(error, BrokenExecutor) or type(error).__name__ in of_dask


# Pools of worker processes that are safe beside JAX, and that never outlive their parent.


@dataclass(frozen=True)
class OwnPool:
    """A pool that pccdsl started. After a failure its workers are ended, so its tasks need no cancelling.

    Nor may they be cancelled: Python 3.11 prints a traceback if a pool loses a worker while it holds a cancelled task.
    """

    submit: Callable[..., Any]


def _start_worker(lifeline: Any, initializer: Callable[..., object] | None = None, *arguments: Any) -> None:
    """Nothing is ever sent down `lifeline`. It closes when the parent says so, or dies, even of SIGKILL."""

    def end_with_parent() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=end_with_parent, daemon=True).start()
    if initializer is not None:
        initializer(*arguments)


@contextlib.contextmanager
def _tied_to_this_process(make_pool: Callable[..., Any], *initializer_and_arguments: Any) -> Iterator[OwnPool]:
    workers_end, parents_end = multiprocessing.Pipe(duplex=False)
    with workers_end, parents_end:
        pool = make_pool(initializer=_start_worker, initargs=(workers_end, *initializer_and_arguments))
        try:
            yield OwnPool(pool.submit)
        except BaseException:
            parents_end.close()  # Otherwise the shutdown would wait for the tasks that have begun.
            raise
        finally:
            pool.shutdown()


def process_pool(size: int) -> contextlib.AbstractContextManager[OwnPool]:
    """For the command line. The workers start afresh, because JAX's threads do not survive a fork."""
    context = multiprocessing.get_context("spawn")
    return _tied_to_this_process(lambda **options: ProcessPoolExecutor(size, context, **options))


def without_forking(executor: Any) -> contextlib.AbstractContextManager[Any]:
    """The executor itself, or a stand-in of the same size if it would fork, since JAX then hangs in the workers.

    The stand-in is loky's. Python's own fresh workers run the user's script again, and a script that was written for
    forked workers has no `if __name__ == "__main__"` to stop that.
    """
    # An executor has no public way to tell how it was set up.
    context = getattr(executor, "_mp_context", None)
    if context is None or context.get_start_method() != "fork":
        return contextlib.nullcontext(executor)
    import loky

    return _tied_to_this_process(
        lambda **options: loky.ProcessPoolExecutor(executor._max_workers, **options),
        executor._initializer,
        *executor._initargs,
    )


# Pickling what may hold a user's lambdas and closures, which Python's own pickle refuses.


def _packed(value: object, what: str) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except Error:
        raise
    except Exception as error:
        raise Error(
            f"{what} cannot be pickled or sent to another process ({error}). "
            "It must not refer to an open file, a lock or a connection; or use a ThreadPoolExecutor"
        ) from error


def _unpacked(content: bytes, what: str) -> Any:
    try:
        return pickle.loads(content)
    except (ImportError, AttributeError) as error:
        raise Error(f"{what} cannot be unpickled in this process ({error}); make its module importable here") from error


class UserFunctions(dict[str, Callable[..., Any]]):
    """The functions of `functions=`, by name, in a form that any pickler accepts."""

    def __reduce__(self) -> tuple[Any, ...]:
        packed = {name: _packed(function, f"your function {name}") for name, function in self.items()}
        return _unpack_functions, (packed,)

    def __deepcopy__(self, _memo: object) -> UserFunctions:
        # A copy within the process needs no pickling, and so works for every function.
        return UserFunctions(self)


def _unpack_functions(packed: dict[str, bytes]) -> UserFunctions:
    return UserFunctions({name: _unpacked(content, f"your function {name}") for name, content in packed.items()})


class PortableWork:
    """A function for an executor. Threads call it as it is; for processes it is pickled, and only once."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        self._work = work
        self._content: bytes | None = None

    def __call__(self, task: Any) -> Any:
        return self._work(task)

    def __reduce__(self) -> tuple[Any, ...]:
        self._content = self._content or _packed(self._work, "the model with its data")
        return _PackedWork, (self._content,)


class _PackedWork:
    """Unpacked within the task. A failure is then the task's error, where otherwise it would end the worker."""

    def __init__(self, content: bytes) -> None:
        self._content = content

    def __call__(self, task: Any) -> Any:
        return _unpacked(self._content, "the model with its data")(task)


# Progress on standard error, and only on a terminal or in a notebook.

_PATIENCE = 1.5


class Progress:
    """Appears only once the work has taken a noticeable time."""

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted and sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._begun = time.monotonic()
        self._bar: Any = None

    def update(self, text: str, done: int = 0, total: int | None = None) -> None:
        if not self._wanted or time.monotonic() - self._begun < _PATIENCE:
            return
        if self._bar is None:
            from rich import console, progress

            columns = (
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
            )
            self._bar = progress.Progress(
                *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._bar.add_task("", total=total)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], description=text, completed=done, total=total)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()


@contextlib.contextmanager
def showing_progress(wanted: bool) -> Iterator[Progress]:
    progress = Progress(wanted)
    try:
        yield progress
    finally:
        progress.close()
