import gc
import os
import shutil
import subprocess
import sys
import tempfile

import jax
import pandas as pd
import pytest
from support import EXAMPLES, shared_file

import pccdsl
from pccdsl._lower import xla

# Much of the suite's time would go to compiling JAX forms that run only once. The kernels are optimised as for users,
# and so is all in other processes: XLA reads its flags once, at the first computation.
if "XLA_FLAGS" not in os.environ:
    has_older_generator = jax.__version_info__ < (0, 11)
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0" + (
        " --xla_cpu_use_fusion_emitters=false" if has_older_generator else ""
    )
    jax.jit(lambda x: x + 1)(1)
    del os.environ["XLA_FLAGS"]
    xla._OPTIMISED["xla_backend_optimization_level"] = 3


def pytest_addoption(parser):
    parser.addoption("--update-manual", action="store_true", help="put real outputs and pictures into the manual")


def pytest_collection_finish():
    """Python's full collections would otherwise walk again and again through all that JAX has ever traced."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


def pytest_configure(config):
    """A run starts with an empty cache, which its workers and their subprocesses inherit and share."""
    if not hasattr(config, "workerinput"):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers already take all the cores.
        folder = os.environ["PCCDSL_CACHE"] = tempfile.mkdtemp(prefix="pccdsl-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(scope="session")
def diagnostic_fit():
    return pccdsl.compile(EXAMPLES / "diagnostic.pcc").fit(EXAMPLES / "diagnostic.csv")


@pytest.fixture(scope="session")
def wine():
    return pd.read_csv(shared_file("data/wine.csv"))


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder."""
    from pccdsl._cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["pccdsl", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert (stop.value.code or 0) == status, printed.err
        return subprocess.CompletedProcess(arguments, status, printed.out, printed.err)

    return run


@pytest.fixture
def in_64_bits():
    import jax

    with jax.enable_x64(True):
        yield
