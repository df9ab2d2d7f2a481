"""Helpers for arrays of any kind, on the host, on a card or in a file. They know nothing of the method."""
