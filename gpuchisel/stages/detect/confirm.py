"""Telling true detections from false ones, and giving the true ones back their wings.

Pixels above the sky form small solid patches, the pseudo-detections, in the noise as well as on sources. Those of the
noise show how high their S/N can be by chance. An initial detection is true if it holds one that is higher.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.indexing import numbering
from gpuchisel.backends.protocol import Image, Labels, Mask
from gpuchisel.stages.detect.sky.levels import Sky
from gpuchisel.stages.morphology import filled
from gpuchisel.stages.noise.significance import NoiseModel, Threshold, ThresholdRule, calibrate
from gpuchisel.stages.state.job import Job

WHITE_NOISE_AREA = 60  # pixels, of a pseudo-detection at the 0.99 quantile of S/N in white noise
WHITE_NOISE_HEIGHT = 0.69  # sigma: its mean level


def true_pseudo_detections(
    job: Job, image: Image, initial: Mask, sky: Sky, diffuse: Mask | None
) -> tuple[Mask, Threshold]:
    """Returns the pseudo-detections whose S/N noise does not reach (paper, section 3.1.5)."""
    backend, params, noise = job.backend, job.params, sky.noise_model(job)
    bright = backend.above(image, sky.plus_sigmas(params.dthresh))

    def below_the_sky(meshes: Mask) -> tuple[Labels, np.ndarray]:
        """Noise is symmetric, and sources are not. Unlike the undetected pixels, this keeps noise's largest lumps."""
        if params.dthresh:
            dark = backend.above(sky.plus_sigmas(-params.dthresh), image, within=meshes)
        else:
            dark = (job.valid - bright) & meshes
        pseudo = _pseudo_detections(job, dark)
        job.show_labels("noise_pseudo_detections", pseudo)
        return pseudo, signal_to_noise(job, pseudo, image, noise, sign=-1)

    def in_the_sky(meshes: Mask) -> tuple[Labels, np.ndarray]:
        excluded = initial | ~meshes
        if params.pseudonoise == "between":
            pseudo = _pseudo_detections(job, bright - excluded)
        else:
            pseudo = _pseudo_detections(job, bright | excluded)
            pseudo = backend.relabel(pseudo, numbering(~backend.touching(pseudo, excluded)))
        job.show_labels("noise_pseudo_detections", pseudo)
        return pseudo, signal_to_noise(job, pseudo, image, noise)

    if params.detsnthresh is None:
        advice = "lower minnumfalse or detsnminarea, or give detsnthresh"
        least_sky = params.minbfrac if params.snpermesh else 0.0
        rule = ThresholdRule(
            "Detection S/N", params.detquant, params.detsnfactor, least_sky, _white_noise(noise), advice
        )
        threshold = calibrate(
            job, initial, diffuse, below_the_sky if params.pseudonoise == "below" else in_the_sky, rule
        )
    else:
        threshold = Threshold(params.detsnthresh)

    candidates = _pseudo_detections(job, bright & initial)
    job.show_labels("pseudo_detections", candidates)
    true = signal_to_noise(job, candidates, image, noise) > threshold.of(job, candidates)
    return backend.select(candidates, true), threshold


def with_wings(job: Job, true: Mask, above_growth: Mask | None) -> Mask:
    """Return what erosion carved off: by dilation (section 3.1.6), and by growth into fainter pixels."""
    backend, params = job.backend, job.params
    if above_growth is not None:
        true = backend.dilate(backend.reached(true | job.off_blanks(above_growth), true, 8), 1, 4)
        true = filled(backend, true, 4, job.image_edge, params.detgrowmaxholesize)
    return job.off_blanks(backend.dilate(true, params.dilate, 8))


def signal_to_noise(job: Job, labels: Labels, image: Image, noise: NoiseModel, sign: int = 1) -> np.ndarray:
    backend = job.backend
    with backend.together():
        level, sky = backend.reduce(labels, image, "mean"), backend.reduce(labels, noise.sky, "totals")
        around = noise.around(labels)
    total, areas = sky.T
    return around.over_sky(areas, sign * (level - (total / areas).astype(np.float32)))


def _pseudo_detections(job: Job, foreground: Mask) -> Labels:
    backend, params = job.backend, job.params
    solid = filled(backend, foreground, params.holengb, job.mesh_walls)
    solid = job.off_blanks(backend.opened(solid, params.dopening, params.dopeningngb, job.meshes))
    return backend.drop_small(backend.label(solid, params.pseudoconcomp), params.detsnminarea)


def _white_noise(noise: NoiseModel) -> float:
    typical = noise.typical()
    return float(typical.over_sky(WHITE_NOISE_AREA, WHITE_NOISE_HEIGHT * typical.std)[0])
