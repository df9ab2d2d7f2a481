"""Mock images with known truth: Sersic profiles and stars, a Moffat PSF, and noise."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from gpuchisel.settings import checks

__all__ = ["Sersic", "Star", "field", "moffat", "observe", "render"]

_TRUNCATION = 6.0  # in effective radii
_CORE = 3  # pixels from a galaxy's centre, within which its profile is too steep for one sample a pixel
_CORE_SAMPLES = 15  # along the side of each such pixel


@dataclass(frozen=True)
class Star:
    """A point source. `x` and `y` count from 0. One between pixels is shared among them, which widens it a little."""

    x: float
    y: float
    flux: float


@dataclass(frozen=True)
class Sersic:
    """A galaxy, cut at six effective radii with `flux` inside the cut. `angle` is in degrees from x towards y."""

    x: float
    y: float
    flux: float
    radius: float
    n: float = 1.0
    axis_ratio: float = 1.0
    angle: float = 0.0

    def __post_init__(self) -> None:
        for name in ("radius", "n", "axis_ratio"):
            checks.checked(name, checks.number(positive=True), getattr(self, name))


def moffat(fwhm: float = 3.0, beta: float = 4.76) -> np.ndarray:
    """Make a Moffat PSF out to five times its FWHM, summing to 1."""
    for name, value in ("fwhm", fwhm), ("beta", beta):
        checks.checked(name, checks.number(positive=True), value)
    offsets = np.arange(-math.ceil(5 * fwhm), math.ceil(5 * fwhm) + 1)
    core_radius = fwhm / 2 / math.sqrt(2 ** (1 / beta) - 1)
    psf = (1 + np.add.outer(offsets**2, offsets**2) / core_radius**2) ** -beta
    return psf / psf.sum()


def render(sources: Iterable[Star | Sersic], shape: tuple[int, int], *, psf: np.ndarray | None = None) -> np.ndarray:
    """Draw the sources without sky or noise, blurred by `psf`, which is `moffat()` by default."""
    psf = moffat() if psf is None else psf
    margin = max(psf.shape)
    canvas = np.zeros((shape[0] + 2 * margin, shape[1] + 2 * margin))
    for source in sources:
        x, y = math.floor(source.x), math.floor(source.y)
        stamp = (
            _star(source.x - x, source.y - y)
            if isinstance(source, Star)
            else _galaxy(source, source.x - x, source.y - y)
        )
        _add(canvas, stamp * (source.flux / stamp.sum()), y + margin - len(stamp) // 2, x + margin - len(stamp) // 2)
    blurred = signal.oaconvolve(canvas, psf, mode="same")[margin:-margin, margin:-margin]
    return np.maximum(blurred, 0).astype(np.float32)


def observe(model: np.ndarray, *, sky: float | np.ndarray = 10_000.0, seed: int | None = None) -> np.ndarray:
    """Add the sky, in counts, and the photon noise of both, in its Gaussian limit."""
    return np.random.default_rng(seed).normal(model + sky, np.sqrt(model + sky)).astype(np.float32)


def field(shape: tuple[int, int] = (1000, 1000), *, seed: int = 0) -> tuple[np.ndarray, list[Star | Sersic]]:
    """Make an observed field of faint galaxies and stars around one large, clumpy galaxy; and list its sources."""
    rng = np.random.default_rng([seed, *shape])
    centre = np.array([0.6 * shape[1], 0.45 * shape[0]])
    sources: list[Star | Sersic] = [Sersic(centre[0], centre[1], 3e6, 30, 1.5, 0.6, 30)]
    sources += [Star(x, y, rng.uniform(4e3, 1.5e4)) for x, y in rng.normal(centre, 22, (8, 2))]
    for x, y in rng.uniform(0, shape[::-1], (shape[0] * shape[1] // 4000, 2)):
        flux = min(4e3 * (1 + rng.pareto(0.9)), 1e6)
        galaxy = Sersic(
            x,
            y,
            flux,
            rng.uniform(1.5, 4) * (flux / 4e3) ** 0.25,
            rng.uniform(0.5, 3),
            rng.uniform(0.3, 1),
            rng.uniform(0, 180),
        )
        sources.append(Star(x, y, flux) if rng.random() < 0.2 else galaxy)
    return observe(render(sources, shape), seed=seed), sources


def _star(dx: float, dy: float) -> np.ndarray:
    return np.outer([0, 1 - dy, dy], [0, 1 - dx, dx])


def _galaxy(galaxy: Sersic, dx: float, dy: float) -> np.ndarray:
    steepness, turn = special.gammaincinv(2 * galaxy.n, 0.5), np.exp(-1j * math.radians(galaxy.angle))

    def profile(offsets: np.ndarray) -> np.ndarray:
        place = np.add.outer(1j * (offsets - dy), offsets - dx) * turn / galaxy.radius
        radius = np.hypot(place.real, place.imag / galaxy.axis_ratio)
        return np.where(radius <= _TRUNCATION, np.exp(-steepness * radius ** (1 / galaxy.n)), 0)

    reach, side = math.ceil(_TRUNCATION * galaxy.radius) + _CORE, 2 * _CORE + 1
    stamp = profile(np.arange(-reach, reach + 1.0))
    finely = profile((np.arange(side * _CORE_SAMPLES) - side * _CORE_SAMPLES // 2) / _CORE_SAMPLES)
    core = slice(reach - _CORE, reach + _CORE + 1)
    stamp[core, core] = finely.reshape(side, _CORE_SAMPLES, side, _CORE_SAMPLES).mean(axis=(1, 3))
    return stamp if stamp.any() else _star(dx, dy)


def _add(canvas: np.ndarray, stamp: np.ndarray, top: int, left: int) -> None:
    rows, columns = (np.arange(len(stamp)) + start for start in (top, left))
    inside = [(index >= 0) & (index < length) for index, length in zip((rows, columns), canvas.shape, strict=True)]
    canvas[np.ix_(rows[inside[0]], columns[inside[1]])] += stamp[np.ix_(*inside)]
