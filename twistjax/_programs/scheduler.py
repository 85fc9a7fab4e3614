"""Independent tasks, shared among workers, kept in a journal, and shown on the bar."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from twistjax import _progress
from twistjax._programs.journal import Journal
from twistjax._programs.workers import Workers

T = TypeVar("T")


class Scheduler(NamedTuple):
    workers: Workers
    journal: Journal = Journal()

    def map(
        self,
        label: str,
        f: Callable[[Any], T],
        tasks: Sequence[Any],
        like: Any = 0,
        prepare: Callable[[list[Any]], Any] = lambda tasks: None,
    ) -> list[T]:
        """`f(task)` for each task, unless the journal has it. A task holds all that `f` reads.

        `like` has the structure of a result. `prepare` sees the tasks that this process will run.
        """
        names = [self.journal.name(label, task) for task in tasks]
        left = [i for i, name in enumerate(names) if name not in self.journal]
        mine = self.workers.share(left)
        prepare([tasks[i] for i in mine])

        def kept(i: int) -> T:
            with np.errstate(all="ignore"):
                return self.journal.keep(names[i], f(tasks[i]))

        new = self.workers.map(_progress.counted(label, kept, len(mine)), left)
        # Again, for those that other processes did.
        done = {i: self.journal.keep(names[i], r) for i, r in zip(left, new, strict=True)}
        return [done[i] if i in done else self.journal.read(n, like) for i, n in enumerate(names)]

    def recall(self, label: str, f: Callable[[Any], T], task: Any, like: Any = 0) -> T:
        """The same for one task, on this thread."""
        if (name := self.journal.name(label, task)) in self.journal:
            return self.journal.read(name, like)
        return self.journal.keep(name, _progress.counted(label, f, 1)(task))
