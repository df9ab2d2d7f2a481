"""Measurement, from labels to the columns of the catalogues."""
