"""Running the stages on a backend, and assembling what they leave into findings."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuchisel.api.given_labels import GivenLabels
from gpuchisel.api.grids import mapping_between
from gpuchisel.api.known_stars import fitted_calibration, known_stars
from gpuchisel.api.live import LiveFindings
from gpuchisel.api.source_tables import circles, given_sources, own_sources
from gpuchisel.api.stated_psf import psf_to_keep, stated_psf
from gpuchisel.arrays.devices import is_on_device
from gpuchisel.arrays.statistics import median_of
from gpuchisel.backends.protocol import Backend, Labels
from gpuchisel.common.errors import ChiselError, collected_warnings, warn
from gpuchisel.geometry.tiles import TileMap
from gpuchisel.inputs.exposure import Exposure
from gpuchisel.inputs.kernels import kernel_files, read_kernel, segmentation_kernel
from gpuchisel.products.findings import Findings, Tables
from gpuchisel.products.maps import Maps
from gpuchisel.products.plain_table import PlainTable
from gpuchisel.products.sky_grids import SkyGrids
from gpuchisel.products.source_model import SOURCE_TABLES, tables_of_sources
from gpuchisel.products.tables import make_table, recalibrate
from gpuchisel.settings.options import Options
from gpuchisel.settings.params import Params
from gpuchisel.stages.detect import detect
from gpuchisel.stages.detect.prepare import prepare
from gpuchisel.stages.detect.sky.given import import_sky, with_given_sky
from gpuchisel.stages.measure.catalog import Catalogues
from gpuchisel.stages.morphology import bridged
from gpuchisel.stages.noise.significance import Threshold
from gpuchisel.stages.restore import restore_labels, restore_subtracted
from gpuchisel.stages.segment import segment
from gpuchisel.stages.state.backend_maps import BackendMaps
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.run_log import RunLog
from gpuchisel.stages.state.subtracted import Subtracted

UNKNOWN_THRESHOLD = Threshold(np.nan)
CATALOGS = {"catalog": ("objects", "detection"), "clump_catalog": ("clumps", "object")}
"""The labels of each catalogue, and what each of those lies in."""


def detected(
    exposure: Exposure, options: Options, backend: Backend, warning: str | None, known: Labels | None = None
) -> LiveFindings:
    params = options.params
    if params.saturation is None and exposure.saturation is not None:
        params = replace(params, saturation=exposure.saturation)
    log = RunLog(params.strict, options.keep_steps, list(exposure.notes), on_stage=backend.announce)
    log.pixels, log.sky_is_given = math.prod(exposure.shape), exposure.sky is not None
    if params.gain is None and exposure.gain is not None:
        params = replace(params, gain=exposure.gain.value)
        log.note(exposure.gain.note)
    for sentence in filter(None, (*exposure.warnings, warning)):
        log.warn(sentence)
    kernel = read_kernel(params.kernel, params.khdu)
    wide_kernel = None if params.widekernel is None else read_kernel(params.widekernel, params.whdu)
    with log.timing("prepare"):
        job, image, rms = prepare(backend, params, log, exposure)
        if exposure.sky is not None:
            job, image, sky = import_sky(job, image, exposure.sky, exposure.pedestal)
    job, subtracted, detections, threshold = detect(
        job, image, rms, kernel, wide_kernel, None if known is None else backend.select(known)
    )
    if exposure.sky is not None:
        subtracted = with_given_sky(job, image, subtracted, sky)

    resident, grids = BackendMaps(job, subtracted, detections), SkyGrids.of(subtracted, job.units)
    labels = {"detections": detections}
    if params.skymodel == "trend":
        diffuse = backend.label(job.nothing if subtracted.diffuse is None else bridged(job, subtracted.diffuse), 8)
        resident = replace(resident, diffuse=backend.restrict(diffuse, job.valid) if job.has_blanks else diffuse)
        labels["diffuse"] = diffuse
    counts = {name: each.count for name, each in labels.items()}
    makers = dict.fromkeys(("subtracted", "sky", "sky_std", *counts, *grids.maps), resident.export)
    return LiveFindings(
        last_step="detect",
        name=exposure.name,
        shape=exposure.shape,
        calibration=exposure.calibration,
        files=exposure.files,
        sky_level=_typical_sky(job, subtracted),
        std_range=subtracted.std_range.times(job.units.scale),
        counts=counts,
        sn_threshold=threshold.value,
        sn_sample=threshold.sample,
        maps=Maps(
            dict(makers), exposure.pixels.device if is_on_device(exposure.pixels) and not exposure.foreign else None
        ),
        sky_grids=grids,
        **_run_details(resident),
    )


def _typical_sky(job: Job, subtracted: Subtracted) -> float:
    if isinstance(subtracted.sky, TileMap):
        levels = subtracted.sky.values
    else:
        x, y = np.meshgrid(job.tiles.columns.centres, job.tiles.rows.centres)
        levels = job.backend.values_at(subtracted.sky, x.ravel(), y.ravel())
    return float(median_of(levels[np.isfinite(levels)])) * job.units.scale + job.units.offset


def resumed(earlier: Findings, options: Options, backend: Backend, warning: str | None) -> LiveFindings:
    """Earlier findings with new options: where they lie if that is this backend, and otherwise from their arrays."""
    params, maps = options.params, earlier.maps
    keep_steps = options.keep_steps or bool(earlier.steps)
    log = RunLog(
        params.strict, keep_steps, list(earlier.notes), dict(earlier.timings), dict(earlier.steps), backend.announce
    )
    log.pixels = math.prod(earlier.shape)
    if warning:
        log.warn(warning)
    resident = earlier.resident if isinstance(earlier, LiveFindings) else None
    if resident is not None and resident.job.backend.place == backend.place:
        resident = replace(resident, job=replace(resident.job, backend=backend, params=params, log=log))
    elif all(name in maps for name in ("subtracted", "sky_std", "detections")):
        resident = _imported(earlier, backend, params, log)
    else:
        raise ChiselError(f"{earlier.name} lacks the image, its noise or its detections; give the original image too.")
    return replace(
        LiveFindings(**earlier.recorded() | _run_details(resident)),
        last_step="detect" if earlier.last_step == "detect" else "segment",
        calibration=earlier.calibration.with_zeropoint(options.zeropoint),
        tables=Tables(),
        given_psf=psf_to_keep(earlier, params),
    )


def _imported(earlier: Findings, backend: Backend, params: Params, log: RunLog) -> BackendMaps:
    """Puts the maps of earlier findings on a backend."""
    maps = earlier.maps
    sky = maps.on_host("sky") if "sky" in maps else np.broadcast_to(np.float32(0), earlier.shape)
    job, subtracted = restore_subtracted(
        backend, params, log, maps.on_host("subtracted"), sky, maps.on_host("sky_std"), earlier.std_range
    )
    if "sky_err" in maps:
        subtracted = subtracted._replace(sky_error=backend.import_image(maps.on_host("sky_err"), 0.0, job.units.scale))
    if earlier.counts.get("diffuse"):
        subtracted = subtracted._replace(diffuse=backend.select(restore_labels(backend, maps.on_host("diffuse"))[0]))
    detections, ids = restore_labels(backend, maps.on_host("detections"))
    erased = backend.select(restore_labels(backend, maps.on_host("erased"))[0]) if "erased" in maps else None
    resident = BackendMaps(job, subtracted, detections, ids={"detections": ids}, erased=erased)
    if "objects" in maps:
        resident = _with_labels(resident, *restore_labels(backend, maps.on_host("objects")), maps.on_host("clumps"))
    return resident


def segmented(findings: LiveFindings) -> LiveFindings:
    resident, params = findings.resident, findings.params
    resident.job.log.forget("Clump S/N", timings=("clumps", "objects", "catalog"))
    clumps, objects, threshold = segment(
        resident.job, resident.subtracted, resident.detections, segmentation_kernel(params)
    )
    return _with_segments(
        findings,
        replace(resident, clumps=clumps, objects=objects, ids={"detections": resident.ids.get("detections")}),
        threshold,
    )


def measured(findings: LiveFindings, with_sources: bool) -> LiveFindings:
    """Detections that were never segmented are measured as they are."""
    if findings.last_step == "detect":
        resident = findings.resident
        findings = _with_segments(
            findings,
            _with_labels(resident, resident.detections, resident.ids.get("detections"), None),
            UNKNOWN_THRESHOLD,
        )
    resident = findings.resident
    assert resident.objects is not None and resident.clumps is not None
    catalogues = Catalogues(resident.job, resident.subtracted, resident.detections, resident.objects, resident.clumps)
    makers = {name: partial(_catalog, findings, catalogues, name) for name in CATALOGS}
    if with_sources:
        circles(findings), stated_psf(findings)  # what cannot be used is refused now, not at first use
        makers |= dict.fromkeys(SOURCE_TABLES, partial(own_sources, findings))
    return replace(findings, last_step="measure", tables=Tables(dict(makers)))


def calibrated(findings: LiveFindings, options: Options) -> LiveFindings:
    """Makes the means to measure segmented findings. Any known stars give their zero point first."""
    plain = measured(findings, findings.params.sources)
    if options.reference is None:
        return plain
    calibration, sources = fitted_calibration(plain, options), tables_of_sources(plain.tables)
    recalibrate(sources["sources"], calibration)
    files = (*findings.files, *filter(None, [known_stars(options).path]))
    findings = measured(replace(findings, calibration=calibration, files=files), with_sources=True)
    return replace(findings, tables=findings.tables.including(sources))


def forced(
    exposure: Exposure, options: Options, given: GivenLabels, same_pixels: bool, backend: Backend, warning: str | None
) -> LiveFindings:
    """Measures the given labels and sources on another image, whose sky avoids both them and its own detections.

    On other pixels, only the sources are the given ones.
    """
    objects, ids = restore_labels(backend, given.objects) if same_pixels else (None, None)
    own = detected(exposure, options, backend, warning, known=objects)
    if options.reference is not None:
        with collected_warnings() as said:  # of the band's own sources, which serve only for the zero point
            stars = calibrated(segmented(own), options)
        for sentence in filter(lambda sentence: sentence.startswith("Zero point"), said):
            warn(sentence)
        own = replace(own, calibration=stars.calibration, files=stars.files)
    if objects is None:
        findings = measured(own, with_sources=False)
    else:
        detections, detection_ids = (
            (backend.label(backend.select(objects), 8), None)
            if given.detections is None
            else restore_labels(backend, given.detections)
        )
        resident = replace(own.resident, detections=detections, ids={"detections": detection_ids})
        resident = _with_labels(resident, objects, ids, given.clumps)
        findings = measured(_with_segments(own, resident, UNKNOWN_THRESHOLD), with_sources=False)
    if given.sources is not None:
        bare, mapping = replace(findings, tables=Tables()), mapping_between(given, exposure)
        maker = partial(given_sources, bare, own.resident.detections, given, mapping)
        findings = replace(findings, tables=Tables(findings.tables.makers | dict.fromkeys(SOURCE_TABLES, maker)))
    return findings


def _catalog(findings: LiveFindings, catalogues: Catalogues, name: str) -> dict[str, PlainTable]:
    resident, job, (kind, outer) = findings.resident, findings.resident.job, CATALOGS[name]
    with job.log.timing("catalog"):
        with job.backend.active():
            columns = catalogues.of_objects() if kind == "objects" else catalogues.of_clumps()
        columns["id"] = resident.own_ids(kind, np.arange(1, len(columns["x"]) + 1))
        columns[f"{outer}_id"] = resident.own_ids(f"{outer}s", columns[f"{outer}_id"])
        return {name: make_table(columns, findings.calibration, job.params, findings.std_range.median)}


def _with_labels(
    resident: BackendMaps, objects: Labels, ids: np.ndarray | None, clumps: np.ndarray | None
) -> BackendMaps:
    backend = resident.job.backend
    on_backend, clump_ids = (
        (backend.relabel(objects, np.zeros(objects.count, np.int32)), None)
        if clumps is None
        else restore_labels(backend, clumps)
    )
    return replace(
        resident, objects=objects, clumps=on_backend, ids=resident.ids | {"objects": ids, "clumps": clump_ids}
    )


def _with_segments(findings: LiveFindings, resident: BackendMaps, threshold: Threshold) -> LiveFindings:
    labels = {name: getattr(resident, name) for name in ("detections", "objects", "clumps")}
    return replace(
        findings,
        last_step="segment",
        counts=findings.counts | {name: each.count for name, each in labels.items()},
        files=(*findings.files, *kernel_files(findings.params)),
        maps=findings.maps.extended(labels, resident.export),
        clump_sn_threshold=threshold.value,
        clump_sn_sample=threshold.sample,
        resident=resident,
    )


def _run_details(resident: BackendMaps) -> dict[str, Any]:
    job = resident.job
    return {
        "params": job.params,
        "backend": job.backend.name,
        "notes": job.log.notes,
        "timings": job.log.timings,
        "steps": job.log.steps,
        "resident": resident,
    }
