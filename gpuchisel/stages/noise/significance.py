"""S/N ratios (paper, section 3.3), and their thresholds.

No threshold is assumed. The same measurement is made on blank sky, and a high quantile of those values is the
threshold, so it holds in correlated noise too. With too little sky, it is no lower than white noise would give.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.indexing import GOLDEN_RATIO
from gpuchisel.arrays.statistics import quantile, without_sparse_tail
from gpuchisel.backends.protocol import Labels, Level, Mask
from gpuchisel.stages.morphology import without
from gpuchisel.stages.smoothing.interpolate import fill_tiles
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import StdRange


@dataclass(frozen=True)
class NoiseModel:
    """Turns heights above the sky, in working units, into S/N."""

    job: Job
    sky: Level
    std: Level
    std_range: StdRange

    def around(self, labels: Labels) -> LocalNoise:
        backend, params, units = self.job.backend, self.job.params, self.job.units
        with backend.together():
            std = backend.reduce(labels, self.std, "mean")
            sky = backend.reduce(labels, self.sky, "mean") if params.snformula == "paper" else None
        std = std.astype(np.float64)
        if sky is None:
            return LocalNoise(self, std, np.zeros_like(std))
        sky = sky.astype(np.float64) * units.scale + units.offset
        return LocalNoise(self, std, np.maximum(sky, 0) + params.skysubtracted * (std * units.scale) ** 2)

    def typical(self) -> LocalNoise:
        """Gives the noise as `around` does, for one imagined label in ordinary sky."""
        params, units = self.job.params, self.job.units
        std = np.array([self.std_range.median])
        beneath = max(units.offset, 0) + params.skysubtracted * (std * units.scale) ** 2
        return LocalNoise(self, std, beneath * (params.snformula == "paper"))


class LocalNoise(NamedTuple):
    """The noise at each label: its deviation in working units, and the counts that lie beneath it."""

    model: NoiseModel
    std: np.ndarray
    beneath: np.ndarray

    def at(self, index: np.ndarray) -> LocalNoise:
        return LocalNoise(self.model, self.std[index], self.beneath[index])

    def over_sky(self, area: np.ndarray | float, height: np.ndarray) -> np.ndarray:
        """Equations 2 and 4."""
        if self.model.job.params.snformula == "sky":
            return np.sqrt(area) * height / self.std
        scale = self.model.job.units.scale
        return self._poisson(area, height, self._counts(height) + (self.std * scale) ** 2)

    def over_river(self, area: np.ndarray | float, height: np.ndarray, river: np.ndarray) -> np.ndarray:
        """Equation 3."""
        job = self.model.job
        if job.params.snformula == "sky":
            return np.sqrt(area / 2) * (height - river) / self.std
        missing = (job.params.snformula == "gnuastro") * 2 * (self.std * job.units.scale) ** 2
        return self._poisson(area, height - river, self._counts(height) + self._counts(river) + missing)

    def _counts(self, height: np.ndarray) -> np.ndarray:
        return np.maximum(height.astype(np.float64) * self.model.job.units.scale + self.beneath, 0)

    def _poisson(self, area: np.ndarray | float, signal: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Computes the S/N under Poisson noise.

        A deviation below 1 is taken to mean counts a second, and its inverse to be the exposure time.
        """
        scale = self.model.job.units.scale
        seconds = 1 / min(self.model.std_range.least * scale, 1.0)
        return np.sqrt(area * seconds / np.where(variance > 0, variance, np.inf)) * signal * scale


class Threshold(NamedTuple):
    """An S/N threshold: its typical value, its value on each large mesh if it varies, and the noise's S/N values."""

    value: float
    by_mesh: np.ndarray | None = None
    sample: np.ndarray = np.empty(0, np.float32)

    def of(self, job: Job, labels: Labels) -> np.ndarray | float:
        return self.value if self.by_mesh is None else job.backend.reduce(labels, job.meshes.map(self.by_mesh), "mean")


class ThresholdRule(NamedTuple):
    """How one kind of threshold is measured, and what its messages say."""

    step: str
    fraction: float
    factor: float
    least_sky: float
    white_noise: float
    """The quantile that white noise would give."""
    advice: str


def calibrate(
    job: Job,
    detected: Mask,
    diffuse: Mask | None,
    measure: Callable[[Mask], tuple[Labels, np.ndarray]],
    rule: ThresholdRule,
) -> Threshold:
    """Returns a quantile of the S/N values that `measure` finds on large meshes of blank sky.

    NaN values are left out.
    """
    backend, params = job.backend, job.params
    without_blanks = params.skyfracnoblank and job.has_blanks
    with backend.together():
        sky_pixels = backend.count_tiles(without(job.valid - detected, diffuse), job.meshes)
        pixels = backend.count_tiles(job.valid, job.meshes) if without_blanks else job.meshes.areas
    blank = sky_pixels > rule.least_sky * pixels

    def sample(meshes: np.ndarray) -> tuple[Labels, np.ndarray]:
        chosen = _spread_out(job, meshes, sky_pixels)
        everywhere = np.count_nonzero(chosen) == chosen.size
        return measure(without(~job.nothing if everywhere else backend.above(job.meshes.map(chosen), 0.5), diffuse))

    labels, sn = sample(blank)
    if params.snpermesh and (threshold := _by_mesh(job, labels, sn, rule)):
        return threshold
    ordered = _positive_in_order(sn)
    found = len(ordered)
    if found >= params.minnumfalse and not params.snpermesh:
        return Threshold(rule.factor * quantile(ordered, rule.fraction), sample=ordered)

    if np.count_nonzero(blank) < blank.size:
        ordered = _positive_in_order(sample(sky_pixels > 0)[1])
    value = quantile(ordered, rule.fraction) if len(ordered) else 0.0
    enough = len(ordered) >= params.minnumfalse
    if not enough:
        value = max(value, rule.white_noise)
    value *= rule.factor
    job.log.fall_short(
        f"{rule.step}: the sky gave {found} noise measurements and {params.minnumfalse} are needed"
        + (" in one large mesh" if params.snpermesh else ""),
        f"{len(ordered)} were pooled from the whole image and the threshold, {value:.3g}, is less certain"
        if enough
        else f"the threshold was set to {value:.3g}, no lower than white noise gives, and purity is not calibrated",
        rule.advice,
    )
    return Threshold(value, sample=ordered)


def _positive_in_order(sn: np.ndarray) -> np.ndarray:
    positive = sn[sn > 0].astype(np.float32)
    positive.sort()
    return positive


def _spread_out(job: Job, meshes: np.ndarray, sky_pixels: np.ndarray) -> np.ndarray:
    """Chooses as many of the meshes as `noisesample` asks for, scattered evenly over the image."""
    wanted = job.params.noisesample
    if wanted is None or job.params.snpermesh or job.valid_pixels < wanted * 1e6:
        return meshes
    candidates = np.flatnonzero(meshes)
    candidates = candidates[np.argsort(np.arange(len(candidates)) * GOLDEN_RATIO % 1)]
    needed = np.searchsorted(sky_pixels.take(candidates).cumsum(), wanted * 1e6) + 1
    chosen = np.zeros_like(meshes)
    chosen.flat[candidates[:needed]] = True
    return chosen


def _by_mesh(job: Job, labels: Labels, sn: np.ndarray, rule: ThresholdRule) -> Threshold | None:
    mesh = job.backend.reduce(labels, job.meshes.map(np.arange(job.meshes.size)), "max")[sn > 0].astype(np.intp)
    sn = sn[sn > 0].astype(np.float32)
    samples = np.split(sn[np.argsort(mesh, kind="stable")], np.bincount(mesh, minlength=job.meshes.size).cumsum()[:-1])
    values = np.full(job.meshes.size, np.nan)
    for index, sample in enumerate(samples):
        if len(sample) >= job.params.minnumfalse:
            values[index] = quantile(without_sparse_tail(np.sort(sample)), rule.fraction)
    if np.isnan(values).all():
        return None
    by_mesh = rule.factor * fill_tiles(job.meshes, values, ~np.isnan(values), job.params)[0]
    return Threshold(float(np.median(by_mesh)), by_mesh, np.sort(sn))
