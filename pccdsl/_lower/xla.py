"""Compiling JAX functions ahead of time for the CPU, with as much optimisation as their use warrants."""

from __future__ import annotations

import operator
import os
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from pccdsl._cache import remembered
from pccdsl._errors import Error

# Options are passed with one compilation, so the caller's own JAX code is not affected.
_OPTIMISED: dict[str, Any] = {
    # The older code generator, where XLA still has it, takes a third of the time.
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}
_UNOPTIMISED = _OPTIMISED | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
"""This compiles in a quarter of the time, and the code runs a half to a quarter as fast."""
_IN_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""A kernel's piece is too small to be worth splitting over threads. Whole chunks of rows are spread instead."""
_refused_options: set[str] = set()
_SETTINGS = ("disable_jit", "debug_nans", "debug_infs", "numpy_rank_promotion", "numpy_dtype_promotion")
_USUAL_SETTINGS = (False, False, False, "allow", "standard")
_read_settings = operator.attrgetter(*(f"jax_{setting}" for setting in _SETTINGS))


@cache
def _first_process_to_compute() -> int:
    """A forked process inherits this answer, and so can tell that it is one."""
    return os.getpid()


def _refuse_after_fork() -> None:
    if _first_process_to_compute() != os.getpid():
        raise Error(
            "this process was forked from one that had already used JAX, and JAX would hang here. Start the workers "
            'afresh, as in ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")), or use threads'
        )


def _device() -> Any:
    """The first CPU device. Pieces are too small to gain from a GPU, where double precision is slow besides."""
    _refuse_after_fork()
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return jax.local_devices()[0]


@cache
def _device_for_kernels() -> Any:
    """Return a CPU device that computes in the calling thread.

    JAX's own hands each call over to another thread, which costs more than a small kernel does.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False)
        return client.local_devices()[0]
    except (ImportError, TypeError):  # This is no stable part of JAX's interface.
        return _device()


@contextmanager
def own_settings(is_double: bool = True) -> Iterator[None]:
    """Set aside whatever the caller has told JAX, for this thread alone."""
    with jax.enable_x64(is_double), ExitStack() as others:
        # Entering them all would take as long as a small kernel does.
        if _read_settings(jax.config) != _USUAL_SETTINGS:
            for setting, value in zip(_SETTINGS, _USUAL_SETTINGS, strict=True):
                others.enter_context(getattr(jax, setting)(value))
        others.enter_context(jax.transfer_guard("allow"))
        yield


@contextmanager
def double_precision_on_cpu() -> Iterator[None]:
    """For JAX code that is not compiled by `compile_for`."""
    with own_settings(), jax.default_device(_device()):
        yield


def _compiled(lowered: Any, options: Mapping[str, Any]) -> Any:
    """Compile with those of the options that this version of XLA has. Its error names one that it lacks."""
    while True:
        tried = {name: value for name, value in options.items() if name not in _refused_options}
        try:
            return lowered.compile(tried)
        except jax.errors.JaxRuntimeError as error:
            if not tried:
                raise
            named = [name for name in tried if name in str(error)]
            _refused_options.update(named)
            if not named:
                options = {}


def compile_whole(function: Callable[..., Any], example: Any) -> Any:
    """For a function of all the rows at once, which XLA may therefore spread over threads."""
    return _compiled(jax.jit(function).lower(example), _OPTIMISED)


def compile_for(function: Callable[..., Any], *shapes: Any, key: str | None, optimised: bool) -> Callable[..., Any]:
    """Compile a function of arguments with these `shapes`, or load it from the cache on disk.

    `key` must tell it from every other function that the package compiles. None keeps it out of the cache.
    """
    _refuse_after_fork()
    device = _device_for_kernels()

    def make() -> Any:
        with jax.default_device(device):
            lowered = jax.jit(function).lower(*shapes)
        return _compiled(lowered, _IN_ONE_THREAD | (_OPTIMISED if optimised else _UNOPTIMISED))

    def load(content: bytes) -> Any:
        code, arguments_tree, results_tree = pickle.loads(content)
        # Left to itself, JAX would load the code for all devices together.
        loaded = serialize_executable.deserialize_and_load(
            code, arguments_tree, results_tree, backend=device.client, execution_devices=[device]
        )
        # Code that loads may still fail to run. A failure here means only that it is compiled again.
        jax.block_until_ready(loaded(*jax.tree.map(lambda shape: np.ones(shape.shape, shape.dtype), shapes)))
        return loaded

    if key is None:
        compiled = make()
    else:
        key = repr((key, shapes, optimised, jax.__version__, jaxlib.version.__version__, device.platform))
        compiled = remembered(key, make, lambda made: pickle.dumps(serialize_executable.serialize(made)), load)

    def run(*arguments: Any) -> Any:
        _refuse_after_fork()
        return compiled(*arguments)

    return run
