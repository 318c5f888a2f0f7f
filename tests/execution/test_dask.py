"""Dask's workers run solves side by side, whenever they joined."""

import threading

from distributed import Client, LocalCluster, get_worker

from pymc_mismc._execution.workers import DaskWorkers
from pymc_mismc._isolation.parcels import DELIVERED, Parcel

# The workers are threads of this process, and so can meet here.
MEETINGS = {}


def meet(content, count):
    MEETINGS[count].wait(timeout=30)
    return content, get_worker().address


def test_each_worker_gets_a_call_and_so_do_those_that_join_later():
    options = {"threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with LocalCluster(n_workers=8, **options) as cluster, Client(cluster) as client:
        workers, parcel = DaskWorkers(client, None, 1), Parcel(bytes(10**6))
        for count in (8, 16):
            cluster.scale(count)
            client.wait_for_workers(count)
            MEETINGS[count] = threading.Barrier(count)
            replies = dict(workers.gather(parcel, meet, [(count,)] * count, lambda: None)).values()
            assert len({address for _, address in replies}) == count
            assert all(content == parcel.content for content, _ in replies)
        workers.close("")
        assert parcel.key not in DELIVERED
