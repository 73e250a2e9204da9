"""One fit on two Dask workers, and piece by piece from a folder: time, the client's memory, and the bytes sent.

Usage: python benchmarks/shards.py [MILLIONS_OF_ROWS ...]. The data are simulated, with a million rows in each file.
"""

import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from timing import in_fresh_process, ordered_data, report_case, timed

MODEL = "pccfit x1-x10 i.site, outcome(y) ologit"
MOST_MILLIONS_IN_A_TABLE = 10


def fitted(folder, how):
    import pandas as pd

    import pccdsl

    model, traffic = pccdsl.compile(MODEL), []
    if how != "workers":
        seconds, fit = timed(lambda: model.fit(pd.read_parquet(folder) if how == "one table" else folder))
    else:
        import dask.dataframe
        from distributed import Client, LocalCluster

        from pccdsl._parallel.pieces import DaskPieces

        def counted_map(pieces, work, plain_map=DaskPieces.map):
            results = list(plain_map(pieces, work))
            traffic.append((len(pickle.dumps(work)), max(len(pickle.dumps(result)) for result in results)))
            return iter(results)

        DaskPieces.map = counted_map
        settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "silence_logs": 50}
        with LocalCluster(**settings) as cluster, Client(cluster) as client:
            seconds, fit = timed(lambda: model.fit(dask.dataframe.read_parquet(folder), executor=client))
    report_case(seconds=seconds, table=fit.table[["est", "se"]].to_numpy().tolist(), traffic=traffic)


def main(sizes):
    with tempfile.TemporaryDirectory() as folder:
        data, written = ordered_data(10**6), 0
        for millions in sizes:
            for number in range(written, millions):
                # Each file has other rows, and only the first has the site 4.
                sites = np.random.default_rng(number).integers(0, 4 + (number == 0), len(data))
                data.assign(site=sites, x1=data.x1 + number / 100).to_parquet(Path(folder) / f"{number:03}.parquet")
            written, runs = millions, {}
            for how in ["one table"] * (millions <= MOST_MILLIONS_IN_A_TABLE) + ["workers", "folder"]:
                run = runs[how] = in_fresh_process(__file__, folder, how)
                first = next(iter(runs))
                gap = np.abs(np.subtract(run["table"], runs[first]["table"])).max()
                print(
                    f"{millions} million rows, {how}: {run['seconds']:.1f} s, this process's peak "
                    f"{run['peak_mb']:.0f} MB, estimates and standard errors within {gap:.0e} of '{first}'",
                    flush=True,
                )
            print("  bytes to and from each shard, step by step:", runs["workers"]["traffic"])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        warnings.simplefilter("ignore")
        fitted(*sys.argv[2:])
    else:
        main(sorted(map(int, sys.argv[1:])) or [2, 20])
