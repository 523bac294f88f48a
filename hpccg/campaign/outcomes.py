"""Collects what became of Dask futures, without ever blocking the driver."""

from collections.abc import Iterable, Iterator
from queue import SimpleQueue
from typing import Any

from distributed import Client, Future


class Outcomes:
    """Delivers the result of each future, or the exception in its place, exactly once.

    Dask's `as_completed` never delivers a future that fails after it has finished. That happens
    when its worker dies before the result is fetched, and so does the worker that repeats it.
    """

    def __init__(self, client: Client) -> None:
        assert client.loop is not None
        self._client, self._loop = client, client.loop
        self._futures: dict[Any, Future] = {}
        self._arrived: SimpleQueue[tuple[Any, Any]] = SimpleQueue()

    def expect(self, futures: Iterable[Future]) -> None:
        """Start to wait for these futures, on the client's event loop."""
        for future in futures:
            self._futures[future.key] = future
            self._loop.add_callback(self._fetch, future)

    def take(self) -> Iterator[tuple[Any, Any]]:
        """Yield the key and outcome of each future that has ended by now."""
        for _ in range(self._arrived.qsize()):
            key, outcome = self._arrived.get()
            self._futures.pop(key).release()  # Or Dask would repeat it when its worker dies.
            yield key, outcome

    def close(self) -> None:
        """Give up the futures that are still out."""
        while self._futures:
            self._futures.popitem()[1].release()

    async def _fetch(self, future: Future) -> None:
        try:
            outcome = await self._client.gather(future, asynchronous=True)
        except Exception as error:
            outcome = error
        self._arrived.put((future.key, outcome))
