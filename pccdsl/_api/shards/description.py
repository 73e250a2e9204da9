"""What a fit keeps of its sample, put together from the shards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pccdsl._api import storage
from pccdsl._api.shards.shard import Integration, Shard, ask
from pccdsl._arrays import Floats
from pccdsl._likelihood.problem import Problem
from pccdsl._parallel.pieces import Pieces
from pccdsl._results.saved import covariate_summaries, outer_edges


@dataclass(frozen=True)
class _Part:
    checksums: dict[str, Any]
    counts: dict[str, Floats]
    ends: dict[str, list[float]]


def _describe(_: Shard, problem: Problem, edges: dict[str, list[float]]) -> _Part:
    counts, ends = {}, {}
    for key, values in problem.sample.inputs.items():
        if key.reading == "value" and key.column in edges and (is_finite := np.isfinite(values)).any():
            inner, finite = edges[key.column][1:-1], values[is_finite]
            bins = np.searchsorted(inner, finite, side="right")
            counts[key.column] = np.asarray(np.bincount(bins, problem.sample.weights[is_finite], len(inner) + 1), float)
            ends[key.column] = [finite.min(), finite.max()]
    return _Part(storage.checksums(problem), counts, ends)


def _total(checksums: list[str]) -> str:
    """A checksum is a sum over rows."""
    return f"{sum(int(checksum, 16) for checksum in checksums) % 2**64:016x}"


def describe_shards(shards: Pieces, integration: Integration, pilot: Problem) -> dict[str, Any]:
    """As `storage.describe_sample`, but with the pilot sample's bins, and without a checksum of the groups."""
    assert pilot.sample.whole is not None
    edges = {column: summary["edges"] for column, summary in covariate_summaries(pilot.sample).items()}
    parts, covariates = list(ask(shards, integration, _describe, edges=edges)), {}
    for column, own in edges.items():
        ends = [end for part in parts for end in part.ends.get(column, ())]
        first, last, _ = outer_edges(min(ends), max(ends), pilot.sample.nobs)
        counts = sum(part.counts.get(column, 0) for part in parts)
        covariates[column] = {
            "edges": [min(first, own[0]), *own[1:-1], max(last, own[-1])],
            "counts": np.array(counts).tolist(),
        }
    checksums = [part.checksums for part in parts]
    return {
        **{key: _total([own[key] for own in checksums]) for key in ("fingerprint", "outcome_fingerprint")},
        "columns": {
            column: _total([own["columns"][column] for own in checksums]) for column in checksums[0]["columns"]
        },
        "is_reweighted": False,
        "sum_of_weights": pilot.sample.whole.weight,
        "covariates": covariates,
    }
