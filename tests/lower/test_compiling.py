"""How kernels are compiled and cached makes no difference to a result."""

import os

import jax
import numpy as np
import pytest
from pytest import approx
from support import WEIBULL, fit, number_data

import pccdsl
from pccdsl import _cache
from pccdsl._lower import kernel, xla

NORMAL = "params(m:) loglik(lnnormalden(y, f({m}), 1))"


@pytest.fixture
def folder(monkeypatch, tmp_path):
    """An empty cache, and no kernel in memory."""
    monkeypatch.setenv("PCCDSL_CACHE", str(tmp_path / "cache"))
    forget_kernels(monkeypatch)
    return tmp_path / "cache"


def forget_kernels(monkeypatch):
    monkeypatch.setattr(kernel, "_kernels", kernel.lru_cache(kernel._Kernels))


def test_a_fit_from_python_is_served_by_the_cache_to_the_last_bit(folder, monkeypatch):
    first = fit(WEIBULL, number_data())
    assert list(folder.iterdir())
    forget_kernels(monkeypatch)
    monkeypatch.setattr(xla, "_compiled", None)
    again = fit(WEIBULL, number_data())
    assert (again.llf, list(again.params), list(again.bse)) == (first.llf, list(first.params), list(first.bse))


def test_the_cache_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("PCCDSL_CACHE", "off")
    monkeypatch.chdir(folder.parent)
    assert fit(NORMAL.replace("f(", "("), {"y": [1.0, 2, 6]}).params.iloc[0] == approx(3)
    assert not list(folder.parent.iterdir())


def test_a_user_s_function_stays_out_of_the_cache(folder):
    assert pccdsl.compile(NORMAL, {"f": lambda x: 2 * x}).fit({"y": [1.0, 2, 6]}).params.iloc[0] == approx(1.5)
    assert not folder.exists()


def test_the_oldest_entries_make_room_and_other_files_stay(folder, monkeypatch):
    def remember(key):
        before = set(folder.glob("*"))
        _cache.remembered(key, lambda: bytes(1000), bytes, bytes)
        (entry,) = set(folder.glob("*")) - before
        os.utime(entry, (int(key), int(key)))
        return entry

    monkeypatch.setattr(_cache, "_MOST_BYTES", 2500)
    monkeypatch.setattr(_cache, "_WRITES_BETWEEN_PRUNING", 1)
    remember("1")
    notes = folder / "notes.compiled"
    notes.write_bytes(bytes(5000))
    later = [remember(key) for key in "234"]
    assert set(folder.iterdir()) == {notes, *later[1:]}


def test_optimised_kernels_agree_with_unoptimised_ones(monkeypatch):
    text = WEIBULL.replace("weibull({a}, exp({b}), {y})", "gammap({a}, {y}/exp({b}))")
    plain = fit(text, number_data())
    monkeypatch.setattr(kernel, "_WORTH_OPTIMISING", 0)
    optimised = fit(text, number_data())
    assert optimised.llf == approx(plain.llf, rel=1e-13)
    assert [*optimised.params, *optimised.bse] == approx([*plain.params, *plain.bse], rel=1e-9)


def test_an_option_that_xla_lacks_is_dropped_alone(monkeypatch):
    class Lowered:
        def compile(self, options):
            return jax.jit(lambda x: x + 1).lower(np.float32(1)).compile(options), options

    monkeypatch.setattr(xla, "_refused_options", set())
    compiled, used = xla._compiled(Lowered(), {"xla_no_such_option": True, "xla_backend_optimization_level": 0})
    assert (compiled(np.float32(1)), used) == (2, {"xla_backend_optimization_level": 0})
