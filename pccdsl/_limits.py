"""Sizes beyond which a model is refused, before the work that would exhaust time or memory."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

TEXT_BYTES = 1_000_000
NESTING = 200
NESTED_INTEGRALS = 2
"""Each integral within another multiplies the cost by forty or more."""
SUBDIVISIONS = (0, 31, 257, 1021)
"""The parts into which an integral's range is cut at first, as it is refined. The last only checks the one before.

They are primes, so that two rules share no nodes.
"""
CATEGORIES = 5_000
EXPANSION_NODES = 10_000_000
PROGRAM_SIZE = 30_000
"""Of a formula with its derivatives, in simple operations. XLA's time and memory grow as the square of this, and at
the limit they are about a minute and 4 GB.
"""
RESPONSES = 200
RESPONSES_IN_PAIRS = 60
"""Unless they are independent given the factors, a row's Hessian has an entry for each two pairs of responses."""
NUMLIST_LENGTH = 20_000
COEFFICIENTS = 6_000
DESIGN_CELLS = 200_000_000
CLASSES = 2_000
CLASSES_TOLD_APART = 30
"""Classes with shares or parameters of their own. A formula holds those of all, and its Hessian grows as the square."""
EFFECTS = 12
CORRELATED_EFFECTS = 6
LINKED_EFFECTS = 50_000
"""Beyond those of the largest grouping, the values of effects that rows tie to each other. So many were measured."""
SMOOTH_ELEMENTS = 400
REPEATED_ROWS = 20_000_000
UNPACKED_BYTES = 4_000_000_000

_FRAMES = 40 * NESTING
_lock = threading.Lock()
_outer_limits: list[int] = []


@contextmanager
def room_to_recurse() -> Iterator[None]:
    """Let walks over an expression go as deep as NESTING allows, then restore Python's limit."""
    with _lock:
        _outer_limits.append(sys.getrecursionlimit())
        sys.setrecursionlimit(max(_outer_limits[0], _FRAMES))
    try:
        yield
    finally:
        with _lock:
            sys.setrecursionlimit(_outer_limits.pop())
