"""Working on one GPU without disturbing another. CuPy is imported only when one is in use."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from gpuchisel.common.errors import GpuError
from gpuchisel.common.text import reason

OUT_OF_MEMORY = 2  # the status, in the runtime and in the driver


@contextmanager
def on_card(number: int | None) -> Iterator[None]:
    """Make that GPU the current one, if any. CUDA's failures leave as a `GpuError`, or as a `MemoryError`."""
    if number is None:
        yield
        return
    cuda, before = import_module("cupy").cuda, None
    try:
        before = _card_in_use(cuda)
        cuda.runtime.setDevice(number)
        yield
    except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
        if error.status == OUT_OF_MEMORY:  # what CuPy's pool does not allocate fails like this
            raise MemoryError(str(error)) from error
        raise GpuError(f"GPU {number} failed ({reason(error)}).") from error
    except (cuda.compiler.CompileException, cuda.nvrtc.NVRTCError) as error:
        raise GpuError(f"The kernels do not compile for GPU {number} ({reason(error)}).") from error
    finally:
        if before not in (None, number):
            with suppress(RuntimeError):
                cuda.runtime.setDevice(before)


def _card_in_use(cuda: Any) -> int | None:
    """Returns the card that this thread uses, or None if it has used none.

    Card 0 is then only a default, and returning to it would claim memory there.
    """
    with suppress(RuntimeError):
        if not cuda.driver.ctxGetCurrent():
            return None
    return cuda.runtime.getDevice()


class _Waits(threading.local):
    seconds = 0.0


_WAITS = _Waits()


def wait_for(stream: Any) -> None:
    start = time.perf_counter()
    stream.synchronize()
    _WAITS.seconds += time.perf_counter() - start


def seconds_waited() -> float:
    """Returns how long this thread has waited for any card, in all."""
    return _WAITS.seconds
