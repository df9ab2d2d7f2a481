"""Showing how far a long run has come."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_of(name: str, unit: str) -> Iterator[Callable[[str | None], object]]:
    """Gives a function that takes a stage's name, or None for one more unit.

    It shows a counter on a terminal, and otherwise a line for each stage.
    """
    from tqdm import tqdm

    start = time.monotonic()
    with tqdm(desc=name, unit=f" {unit}", disable=not sys.stderr.isatty(), file=sys.stderr) as bar:

        def show(stage: str | None) -> Any:
            if stage is None:
                return bar.update()
            if bar.disable:
                return tell(f"{name}: {stage}, at {time.monotonic() - start:.0f} s")
            return bar.set_postfix_str(stage)

        yield show


def tell(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
