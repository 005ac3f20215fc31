"""A bar on dask's own status page that counts a whole job, such as "all runs: 12 / 40".

Dask's bars count the keys that the scheduler holds. It sees only a few of a job's tasks at a time,
since the rest are held back or already freed. So the tally gives it a *mark* for each unit of the
job. A finished unit's mark is an empty piece of data, and an unfinished one's is a task that can
never start. No mark takes up a worker's thread, or shows in the task stream.
"""

import math
import uuid
from contextlib import suppress

from distributed import Client, Future

from pyomo_splt.cluster.courier import Courier
from pyomo_splt.cluster.feed import Count

_MOST_MARKS = 1000  # In a larger job, a mark stands for ten units, or a hundred, and so on.


class Tally:
    """Keeps the marks of one job in step with its count."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._count = Count("", 0, 0)
        self._label = ""
        self._finished: list[Future] = []
        self._unfinished: list[Future] = []
        self._courier = Courier(self._update)

    def show(self, count: Count) -> None:
        """Have the bar show this count in a moment."""
        self._count = count
        self._courier.notify()

    def close(self) -> None:
        """Remove the bar."""
        self._courier.close()
        self._release_all()

    def _update(self) -> None:
        count = self._count
        ended = count.done + count.failed
        total = ended + count.running if count.total is None else count.total
        scale = 1
        while total > scale * _MOST_MARKS:
            scale *= 10
        label = f"all {count.unit}" if scale == 1 else f"{count.unit} x{scale}"
        if label != self._label:
            self._release_all()
            self._label = label

        unfinished = math.ceil((total - ended) / scale)
        # Dask's error for a lost cluster may be of any type. The job itself reports that loss.
        with suppress(Exception):
            self._mark_finished(math.ceil(total / scale) - unfinished)
            self._mark_unfinished(unfinished)

    def _mark_finished(self, wanted: int) -> None:
        # A lost worker takes its marks with it.
        self._finished = [mark for mark in self._finished if mark.status == "finished"]
        _release_beyond(wanted, self._finished)
        if keys := self._new_keys(wanted - len(self._finished)):
            marks = self._client.scatter(dict.fromkeys(keys, b""), timeout=1)
            self._finished.extend(marks.values())

    def _mark_unfinished(self, wanted: int) -> None:
        """The first mark needs a resource that no worker has, and the others need that mark.

        An adaptive cluster would grow for every task that lacks a resource.
        """
        marks = self._unfinished
        _release_beyond(wanted, marks)
        if wanted and not marks:
            (key,) = self._new_keys(1)
            marks.append(self._client.submit(bytes, key=key, resources={"splt-mark": 1}))
        if keys := self._new_keys(wanted - len(marks)):
            marks.extend(self._client.map(bytes, [marks[0]] * len(keys), key=keys))

    def _new_keys(self, count: int) -> list[str]:
        return [f"{self._label}-{uuid.uuid4().hex}" for _ in range(count)]

    def _release_all(self) -> None:
        _release_beyond(0, self._finished)
        _release_beyond(0, self._unfinished)


def _release_beyond(count: int, marks: list[Future]) -> None:
    """Free all but the first so many marks."""
    while len(marks) > count:
        marks.pop().release()
