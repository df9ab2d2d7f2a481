"""Measurements by label and by source. Each strip gives its share, and those are added in the strips' order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from gpuchisel.arrays.indexing import rank_within
from gpuchisel.backends.numpy import rivers
from gpuchisel.backends.numpy.runs import LABEL, ROW, Runs
from gpuchisel.backends.protocol import (
    ANNULI,
    Borders,
    Boxes,
    Image,
    Moments,
    Probes,
    RingSums,
    SourceSums,
    StarProbes,
    StarSums,
    Statistic,
)
from gpuchisel.backends.strips.arrays import (
    Local,
    StripImage,
    StripLabels,
    StripLevel,
    StripMask,
    plain,
    rows_of,
    stored_labels,
    widened,
)
from gpuchisel.backends.strips.calls import Call, Worker, call, operation
from gpuchisel.backends.strips.floods import FloodOperations, rows_mask
from gpuchisel.backends.strips.pixels import on_cpu
from gpuchisel.backends.strips.runner import Span
from gpuchisel.geometry.apertures import Apertures, ApertureSums
from gpuchisel.geometry.profiles import Profiles

RUNS_AT_ONCE = 200_000  # which bounds the memory for the moved copies of labels


class SumOperations(FloodOperations):
    def boxes(self, labels: StripLabels) -> Boxes:
        boxes = Boxes(*np.full((len(Boxes._fields), labels.count), -1, np.int32))
        for (top, _), index, strip in self._shares(labels, lambda span, _: on_cpu("boxes", labels.runs(*span))):
            index, strip = index[strip.top >= 0], Boxes(*(each[strip.top >= 0] for each in strip))
            new = boxes.top[index] < 0
            boxes.top[index[new]], boxes.first[index[new]] = strip.top[new] + top, strip.first[new]
            boxes.left[index] = np.where(new, strip.left, np.minimum(boxes.left[index], strip.left))
            boxes.bottom[index], boxes.right[index] = strip.bottom + top, np.maximum(boxes.right[index], strip.right)
        return boxes

    def touching(self, labels: StripLabels, mask: StripMask) -> np.ndarray:
        touched = np.zeros(labels.count, bool)
        for _, index, strip in self._shares(
            labels, lambda span, _: on_cpu("touching", labels.runs(*span), mask.rows(*span))
        ):
            touched[index] |= strip
        return touched

    def hosts(self, labels: StripLabels, others: StripLabels) -> np.ndarray:
        hosts = np.zeros(labels.count, np.int32)
        for _, index, strip in self._shares(
            labels, lambda span, _: call(_hosts, labels.runs(*span), others.rows(*span))
        ):
            hosts[index] = np.maximum(hosts[index], strip)
        return hosts

    def reduce(self, labels: StripLabels, level: StripLevel, statistic: Statistic) -> np.ndarray:
        rows = rows_of(level)
        return self._reduced(labels, statistic, 0, lambda span, _: ("reduce", labels.runs(*span), rows(*span)))

    def reduce_rim(self, labels: StripLabels, image: StripImage, statistic: Statistic) -> np.ndarray:
        def arguments(wide: Span, own: Span) -> tuple[Any, ...]:
            return (
                "reduce_rim",
                labels.runs(*wide),
                call(_own_rows, image.rows(*wide), own[0] - wide[0], own[1] - wide[0]),
            )

        return self._reduced(labels, statistic, 1, arguments)

    def borders(self, labels: StripLabels, image: StripImage) -> Borders:
        def strip(top: int, bottom: int) -> Call:
            wide = widened((top, bottom), 1, labels.shape)
            return call(_rivers, labels.rows(*wide), image.rows(*wide), top - wide[0], bottom - wide[0])

        keys, lengths, totals = map(np.concatenate, zip(*self.runner.each(labels.spans, strip), strict=True))
        pairs, pair = np.unique(keys, return_inverse=True)
        length = np.bincount(pair, lengths, len(pairs)).astype(np.int64)
        means = (np.bincount(pair, totals, len(pairs)) / length).astype(np.float32)
        return Borders(pairs >> 32, pairs & 0xFFFFFFFF, length, means)

    def moments(self, labels: StripLabels, image: StripImage, std: StripLevel, boxes: Boxes) -> Moments:
        def strip(span: Span, index: np.ndarray) -> Call:
            own = Boxes(*(each[index] for each in boxes))._replace(top=boxes.top[index] - np.int32(span[0]))
            return operation("moments", labels.runs(*span), image.rows(*span), rows_of(std)(*span), own)

        sums = Moments(labels.count)
        for _, index, found in self._shares(labels, strip):
            sums.matrix[index] += found.matrix
        return sums

    def annuli(self, labels: StripLabels, image: StripImage, circles: np.ndarray) -> np.ndarray:
        def strip(span: Span, index: np.ndarray) -> Call:
            own = circles[index] - np.array([0, span[0], 0], np.float32)
            return operation("annuli", labels.runs(*span), image.rows(*span), own)

        rings = np.zeros((labels.count, ANNULI))
        for _, index, found in self._shares(labels, strip):
            rings[index] += found
        return rings

    def shifted_sums(self, labels: StripLabels, image: StripImage, shifts: np.ndarray) -> np.ndarray:
        """Sums under each moved label.

        A label may land on any strip, so each strip of the image meets each strip of the labels.
        """
        sums = np.zeros(shifts.shape[:2])
        for target in labels.spans:

            def strip(span: Span, index: np.ndarray, target: Span = target) -> Call:
                moves = shifts[index] + np.array([span[0] - target[0], 0], np.int32)
                return call(_shifted_sums, labels.runs(*span), image.rows(*target), moves)

            for _, index, found in self._shares(labels, strip):
                sums[index] += found
        return sums

    def draw_profiles(self, profiles: Profiles, wanted: np.ndarray | None = None) -> StripImage:
        def strip(top: int, bottom: int) -> Call:
            boxes = None if wanted is None else _within_rows(wanted[_reaching_into(wanted, top, bottom)], top, bottom)
            return operation("draw_profiles", profiles.window(top, bottom)[1], boxes)

        return StripImage(profiles.shape, strip)

    def brightest_profiles(self, profiles: Profiles) -> StripLabels:
        return stored_labels(
            self.runner, profiles.shape, len(profiles), lambda *span: call(_brightest, *profiles.window(*span))
        )[0]

    def compare_profiles(
        self, image: StripImage, model: StripImage | None, profiles: Profiles, probes: Probes, clip: float
    ) -> tuple[RingSums, SourceSums]:
        def strip(top: int, bottom: int) -> Call:
            span = top, bottom
            chosen, own = profiles.window(*span)
            looks = Probes(*(each[chosen] for each in probes))
            sums = operation("compare_profiles", image.rows(*span), rows_of(model)(*span), own, looks, clip)
            return call(plain, _with, chosen, sums)

        rings, sums = RingSums(len(profiles.values)), SourceSums(len(profiles))
        spans = [span for span in self.runner.spans(image.shape) if len(_reaching_into(profiles.boxes, *span))]
        for chosen, (own_rings, own_sums) in self.runner.each(spans, strip):
            counts = profiles.counts[chosen]
            places = np.repeat(profiles.starts[chosen] - counts.cumsum() + counts, counts) + np.arange(counts.sum())
            rings.matrix[places] += own_rings.matrix
            sums.matrix[chosen] += own_sums.matrix
        return rings, sums

    def compare_stars(
        self, image: StripImage, model: StripImage | None, profiles: Profiles, probes: StarProbes
    ) -> StarSums:
        boxes = probes.boxes(profiles)

        def strip(top: int, bottom: int) -> Call:
            chosen, own = profiles.window(top, bottom, _reaching_into(boxes, top, bottom))
            looks = StarProbes(*(each[chosen] for each in probes))
            return operation("compare_stars", image.rows(top, bottom), rows_of(model)(top, bottom), own, looks)

        spans = [span for span in self.runner.spans(image.shape) if len(_reaching_into(boxes, *span))]
        sums = StarSums.of_rows(np.zeros((len(profiles), StarSums.WIDTH)))
        for span, found in zip(spans, self.runner.each(spans, strip), strict=True):
            for total, share in zip(sums, found, strict=True):
                total[..., _reaching_into(boxes, *span)] += share
        return sums

    def aperture_sums(
        self, image: StripImage, model: StripImage, profiles: Profiles, apertures: Apertures
    ) -> ApertureSums:
        within = partial(_reaching_into, apertures.boxes)

        def strip(top: int, bottom: int) -> Call:
            chosen = within(top, bottom)
            used, sources = np.unique(apertures.sources[chosen], return_inverse=True)
            rows, boxes = apertures.rows[chosen], _within_rows(apertures.boxes[chosen], top, bottom)
            rows[:, 1] -= top
            own = profiles.window(top, bottom, used)[1], Apertures(sources, rows, boxes, apertures.taper)
            return operation("aperture_sums", image.rows(top, bottom), model.rows(top, bottom), *own)

        spans = [span for span in self.runner.spans(image.shape) if len(within(*span))]
        sums = ApertureSums(len(apertures.rows))
        for span, found in zip(spans, self.runner.each(spans, strip), strict=True):
            sums.matrix[within(*span)] += found.matrix
        return sums

    def _shares(
        self, labels: StripLabels, make: Callable[[Span, np.ndarray], Call], margin: int = 0
    ) -> Iterator[tuple[Span, np.ndarray, Any]]:
        """Yields, for each strip that has labels, its span, their indices, and the outcome of the call from `make`."""
        strips = [(span, labels.ids_in(*widened(span, margin, labels.shape)) - 1) for span in labels.spans]
        strips = [each for each in strips if len(each[1])]
        return ((*each, found) for each, found in zip(strips, self.runner.each(strips, make), strict=True))

    def _reduced(
        self, labels: StripLabels, statistic: Statistic, margin: int, arguments: Callable[..., Any]
    ) -> np.ndarray:
        def strip(span: Span, _: np.ndarray) -> Call:
            return operation(*arguments(widened(span, margin, labels.shape), span), "max" if highest else "totals")

        highest = statistic == "max"
        values = np.full(labels.count, np.nan, np.float32) if highest else np.zeros((labels.count, 2))
        for _, index, found in self._shares(labels, strip, margin):
            values[index] = np.fmax(values[index], found) if highest else values[index] + found
        with np.errstate(invalid="ignore"):
            return (values[:, 0] / values[:, 1]).astype(np.float32) if statistic == "mean" else values


def _reaching_into(boxes: np.ndarray, top: int, bottom: int) -> np.ndarray:
    return np.flatnonzero((boxes[:, 0] < bottom) & (boxes[:, 1] > top))


def _within_rows(boxes: np.ndarray, top: int, bottom: int) -> np.ndarray:
    """Cuts boxes down to those rows, and counts their own from the first."""
    return np.column_stack([boxes[:, :2].clip(top, bottom) - top, boxes[:, 2:]]).astype(np.int32)


def _with(first: Any, second: Any) -> tuple[Any, Any]:
    return first, second


def _own_rows(worker: Worker, image: Image, top: int, bottom: int) -> Any:
    return worker.operate("only", image, rows_mask(image.shape, slice(top, bottom)))


def _hosts(worker: Worker, runs: Any, others: Local) -> np.ndarray:
    return np.append(0, others.ids)[worker.cpu.hosts(runs, others.runs)]


def _rivers(worker: Worker, labels: Local, image: Image, top: int, bottom: int) -> tuple[np.ndarray, ...]:
    keys, values = rivers.river_pixels(top, bottom, labels.runs, worker.array(image))
    pairs, pair, lengths = np.unique(keys, return_inverse=True, return_counts=True)
    low, high = (labels.ids[each - 1].astype(np.int64) for each in (pairs >> 32, pairs & 0xFFFFFFFF))
    return low << 32 | high, lengths, np.bincount(pair, values, len(pairs))


def _brightest(worker: Worker, chosen: np.ndarray, profiles: Profiles) -> tuple[Local, None]:
    return Local(worker.operate("brightest_profiles", profiles), chosen + 1), None


def _shifted_sums(worker: Worker, labels: Any, image: Image, moves: np.ndarray) -> np.ndarray:
    """Sums under the runs that land on this strip of the image."""
    boxes, (runs, begins) = worker.cpu.boxes(labels), labels.groups
    landing = (boxes.top >= 0)[:, None] & (boxes.top[:, None] + moves[..., 0] < image.shape[0])
    which, trials = np.nonzero(landing & (boxes.bottom[:, None] + moves[..., 0] >= 0))
    sums, counts, pixels = np.zeros(moves.shape[:2]), np.diff(begins)[which], worker.array(image)
    for group in np.split(np.arange(len(which)), np.flatnonzero(np.diff(counts.cumsum() // RUNS_AT_ONCE)) + 1):
        pair = np.repeat(group, counts[group])
        moved = runs[begins[which[pair]] + rank_within(pair) - 1]
        dy, dx = moves[which[pair], trials[pair]].T
        moved += np.column_stack([dy, dx, dx, 0 * dx])
        inside = (moved[:, ROW] >= 0) & (moved[:, ROW] < image.shape[0])
        moved[:, LABEL] = pair - group[:1].sum() + 1
        landed, unmoved = Runs(moved[inside], len(group), image.shape), np.zeros((len(group), 1, 2), np.int32)
        sums[which[group], trials[group]] = worker.cpu.shifted_sums(landed, pixels, unmoved)[:, 0]
    return sums
