"""Plain, slow versions of the backend operations, on ordinary arrays."""
