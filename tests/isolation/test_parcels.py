"""Packing a model for workers."""

import time
from concurrent.futures import ThreadPoolExecutor

import cloudpickle

from pymc_mismc._isolation.parcels import Parcel


class ChangedByPickling:
    """As a PyTensor node is, which drops its cached ufunc."""

    def __init__(self):
        self.cached = 1

    def __reduce__(self):
        if hasattr(self, "cached"):
            time.sleep(0.05)
            del self.cached
        return str, ("packed",)


def test_several_threads_may_ask_for_a_payload_at_once():
    parcel = Parcel(ChangedByPickling())
    with ThreadPoolExecutor(4) as threads:
        payloads = list(threads.map(lambda _: parcel.payload, range(4)))
    assert [cloudpickle.loads(payload) for payload in payloads] == ["packed"] * 4
