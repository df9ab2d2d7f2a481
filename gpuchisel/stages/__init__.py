"""The method, written once, in the operations of `backends.protocol`."""
