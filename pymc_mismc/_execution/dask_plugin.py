"""The one module that needs Dask."""

from typing import Any

from distributed import WorkerPlugin

from pymc_mismc._isolation.parcels import DELIVERED


class Delivery(WorkerPlugin):
    """Leaves a parcel in each worker's process, for its threads to open."""

    def __init__(self, key: str, payload: bytes) -> None:
        self._key, self._payload = key, payload

    def setup(self, worker: Any) -> None:
        DELIVERED[self._key] = self._payload

    def teardown(self, worker: Any) -> None:
        DELIVERED.pop(self._key, None)
