"""Compiling ahead of time, with the XLA options that suit small element-wise kernels."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from pccdsl._cache import remembered
from pccdsl._errors import Error

# Each is passed with one compilation, so the caller's own JAX code is not affected. Together they cut compile time
# to about a third. A piece is too small to be worth splitting over threads; whole chunks are spread instead.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}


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


@contextmanager
def double_precision_on_cpu() -> Iterator[None]:
    """For JAX code that is not compiled by `compile_for`. Both settings hold for this thread alone."""
    with jax.enable_x64(True), jax.default_device(_device()):
        yield


def _compiled(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        # XLA's options are not a stable interface, and a version that lacks one refuses it.
        return lowered.compile()


def compile_whole(function: Callable[..., Any], example: Any) -> Any:
    """For a function of all the rows at once, which XLA may therefore spread over threads."""
    options = {name: value for name, value in _OPTIONS.items() if name != "xla_disable_hlo_passes"}
    return _compiled(jax.jit(function).lower(example), options)


def compile_for(function: Callable[..., Any], shape: Any, key: str | None) -> Callable[..., Any]:
    """`key` identifies the function for the cache on disk; None keeps it out."""
    device = _device()

    def make() -> Any:
        with jax.default_device(device):
            lowered = jax.jit(function).lower(shape)
        return _compiled(lowered, _OPTIONS)

    def load(content: bytes) -> Any:
        code, arguments_tree, results_tree = pickle.loads(content)
        # Left to itself, JAX would load the code for all devices together.
        loaded = serialize_executable.deserialize_and_load(
            code, arguments_tree, results_tree, backend=device.client, execution_devices=[device]
        )
        # Code that loads may still fail to run. A failure here means only that it is compiled again.
        jax.block_until_ready(loaded(np.ones(shape.shape, shape.dtype)))
        return loaded

    if key is None:
        compiled = make()
    else:
        key = f"{key} {jax.__version__} {jaxlib.version.__version__} {device.platform}"
        compiled = remembered(key, make, lambda made: pickle.dumps(serialize_executable.serialize(made)), load)

    def run(arguments: Any) -> Any:
        _refuse_after_fork()
        return compiled(arguments)

    return run
