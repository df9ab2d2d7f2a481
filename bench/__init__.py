"""Benchmarks and comparisons. Run each from the root of the checkout, as `python -m bench.NAME`."""
