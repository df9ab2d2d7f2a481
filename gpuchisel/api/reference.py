"""The labels and sources of one image, with which other images are measured."""

from __future__ import annotations

from collections.abc import Mapping

from gpuchisel.api.given_labels import GivenLabels, opened, read_labels
from gpuchisel.api.owner import Owner
from gpuchisel.common.errors import UsageError
from gpuchisel.products.findings import Findings
from gpuchisel.settings.options import budget_in


def labels_of(source: object, table: str | None, options: Mapping[str, object]) -> GivenLabels:
    """Reads labels. Their sources come too if that table is wanted; or if none is named, and they have some."""
    source = opened(source, budget := budget_in(options))
    if table != "sources":
        return read_labels(
            source, table is None and isinstance(source, Findings) and "sources" in source.tables, budget
        )
    if not isinstance(source, Findings):
        raise UsageError("A label image has no sources; give a result of gpuchisel, or its file.")
    return read_labels(Owner(source).add_sources(), with_sources=True)._replace(only_sources=True)
