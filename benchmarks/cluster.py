"""What an EM iteration costs on a Dask cluster beyond its arithmetic, and what travels."""

import time
import warnings
from collections.abc import Iterator
from functools import partial

import dask.array as da
import psutil
from distributed import Client, LocalCluster

import mixpyro
from benchmarks.harness import Figure, clusters, in_turn, iteration_timer

CORES = 2
D, K, PARTITIONS = 8, 10, 4


def loopback_bytes() -> int:
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    model = mixpyro.GaussianMixture(K, "VVV")
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster):
        for n in (20_000, 1_000_000):
            x, labels = clusters(n, D, K)
            start = mixpyro.fit(x[:4000], model, mixpyro.EM(init=labels[:4000]))
            spread = da.from_array(x, (n // PARTITIONS, D)).persist()

            def run(iterations, rows=spread, start=start):
                before = loopback_bytes()
                mixpyro.fit(rows, model, mixpyro.EM(init=start, tol=0, max_iter=iterations))
                time.sleep(0.2)
                return loopback_bytes() - before

            timers = (iteration_timer(partial(run, rows=rows), 2, 22) for rows in (spread, x))
            remote, local = in_turn(*timers, rounds=3)
            work = f"EM iteration on two Dask workers, {PARTITIONS} partitions, n = {n:,}, d = {D}"
            yield Figure(work, 1e3 * remote, "ms", detail=f"{1e3 * local:.0f} ms in one process")
            yield Figure("Its traffic, with Dask's own", (run(42) - run(2)) / 40e3, "kB")
