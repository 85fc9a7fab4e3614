"""Stages of independent tasks, shared among workers, kept in a journal, and shown on a bar."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from tqdm import tqdm

from twistjax._programs.checkpoint import Journal
from twistjax._programs.workers import Workers

T = TypeVar("T")


class Scheduler(NamedTuple):
    workers: Workers
    journal: Journal
    bar: tqdm

    @property
    def is_on_cpu(self) -> bool:
        return self.workers.local[0].platform == "cpu"

    def map(
        self, name: Any, label: str, f: Callable[[Workers, Any], T], tasks: Sequence[Any], like: Any
    ) -> list[T]:
        """As `Journal.map`. They join those on the bar, under `label`."""
        if not tasks:
            return []

        def counted(worker: Workers, task: Any) -> T:
            result = f(worker, task)
            self.bar.update()
            return result

        self.bar.set_description(label, refresh=False)
        self.bar.total = total = self.bar.n + len(tasks)
        results = self.journal.map(name, self.workers, counted, tasks, like)
        self.bar.update(total - self.bar.n)  # for those of the journal, and of other processes
        return results
