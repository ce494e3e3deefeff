"""Solves a batch several times larger than all its workers' memory, one chunk at a time."""

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import xsolve as xs

COUNT, N, CHUNK = 7_500_000, 8, 25_000
# Dask imports CuPy if it can, and a worker may then hold 300 MB before any data.
WORKERS, MEMORY_LIMIT = 2, 600e6

if __name__ == "__main__":
    cluster = LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=MEMORY_LIMIT,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster):
        a = da.random.default_rng(0).random((COUNT, N, N), chunks=(CHUNK, N, N)) + N * np.eye(N)
        x = xs.solve(a, a.sum(-1), vector=True)  # Lazy. The solution is all ones.
        error = abs(x - 1).max().compute()
    print(
        f"{a.nbytes / 1e9:.1f} GB of matrices on {WORKERS * MEMORY_LIMIT / 1e9:.1f} GB of workers"
    )
    print(f"largest error {error:.1e}")
