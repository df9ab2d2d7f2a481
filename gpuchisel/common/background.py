"""Work in another thread, where there can be one."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


def submit(pool: ThreadPoolExecutor, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Pools take no work once the main thread has ended, or if no thread can start. It is then done at once."""
    future: Future[Any] = Future()
    once = [work]

    def attempt() -> None:
        try:
            claimed = once.pop()
        except IndexError:  # a pool that could not start a thread has still queued this
            return
        try:
            future.set_result(claimed(*arguments))
        except BaseException as error:
            future.set_exception(error)

    try:
        pool.submit(attempt)
    except RuntimeError:
        attempt()
    return future
