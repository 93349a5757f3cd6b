"""Ctrl-C for a solver that calls back once an iteration, but drops what its callback raises."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager


@contextmanager
def interruptible() -> Iterator[Callable[[object], bool]]:
    """Give a callback that returns True once a signal handler has raised, and raise that on leaving."""
    caught: list[BaseException] = []

    # Python runs a pending handler on entering a function, before any `try` in it.
    # A generator resumes inside its `try`.
    def watch() -> Generator[bool, object, None]:
        try:
            while True:
                yield False
        except GeneratorExit:
            return
        except BaseException as error:
            caught.append(error)
        while True:
            yield True

    watcher = watch()
    next(watcher)
    try:
        yield watcher.send
    finally:
        if caught:
            raise caught[0]
