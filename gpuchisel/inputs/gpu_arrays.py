"""Taking the GPU arrays of other libraries, such as PyTorch and JAX, where they lie."""

from __future__ import annotations

import sys
from importlib.util import find_spec
from typing import Any

from gpuchisel.common.cards import on_card
from gpuchisel.common.cupy_import import imported_cupy
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import reason

ON_A_GPU = (2, 13)  # DLPack's codes for CUDA's device memory and its managed memory


def is_foreign_gpu_array(array: object) -> bool:
    """Says whether it is on a GPU, and is not CuPy's."""
    if "cupy" in sys.modules and isinstance(array, sys.modules["cupy"].ndarray):
        return False
    return _card_by_dlpack(array) is not None or _has_a_cuda_interface(array)


def viewed_by_cupy(array: Any, name: str) -> Any:
    """Returns a CuPy array on the same memory. Either protocol makes it wait for the stream that fills the array."""
    if find_spec("cupy") is None:
        if not hasattr(array, "__array__") or hasattr(array, "cpu"):  # PyTorch's refuses to copy itself
            raise ChiselError(f"{name} is on a GPU, and CuPy is not installed; install it, or copy that to the host.")
        return array
    cupy, card = imported_cupy(), _card_by_dlpack(array)
    try:
        array = array.detach() if getattr(array, "requires_grad", False) else array  # PyTorch exports no other
        with on_card(card):
            return cupy.asarray(array) if card is None else cupy.from_dlpack(array)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise ChiselError(f"{name} is on a GPU, but CuPy cannot read it ({reason(error)}).") from None


def _card_by_dlpack(array: Any) -> int | None:
    if not hasattr(type(array), "__dlpack_device__"):
        return None
    kind, number = array.__dlpack_device__()
    return number if kind in ON_A_GPU else None


def _has_a_cuda_interface(array: Any) -> bool:
    if hasattr(type(array), "__dlpack_device__"):  # which has said that it is elsewhere
        return False
    return hasattr(type(array), "__cuda_array_interface__") or "__cuda_array_interface__" in getattr(
        array, "__dict__", ()
    )
