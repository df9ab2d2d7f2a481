"""Test equipment that executes the CUDA kernels on the host. It is never a backend that users can select."""
