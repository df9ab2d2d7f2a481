"""Test equipment: the real CuPy and NVRTC, over simulated cards. It is never a backend that users can select.

`hooks` reroutes CuPy's calls into CUDA to `runtime`, which keeps the cards, memory and streams of a `machine`.
`ptx` reads the code that NVRTC emits, and the C++ in `executor/` runs it a warp at a time.
"""
