"""Running the stages on a backend, and assembling what they leave into results."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.backends.protocol import Backend, Labels
from gpuchisel.errors import ChiselError
from gpuchisel.exposure import Exposure
from gpuchisel.host.arrays import is_on_device
from gpuchisel.io.compact import SkyGrids
from gpuchisel.io.door import kernel_files, read_kernel
from gpuchisel.io.labels import GivenLabels
from gpuchisel.journal import Journal
from gpuchisel.maps import Maps
from gpuchisel.options import Options
from gpuchisel.results import Detection, Facts, Result, Segmentation
from gpuchisel.stages.catalog import catalog
from gpuchisel.stages.detect import detect
from gpuchisel.stages.prepare import prepare
from gpuchisel.stages.resident import Resident
from gpuchisel.stages.restore import restore_field, restore_labels
from gpuchisel.stages.segment import segment
from gpuchisel.tables import make_table

if TYPE_CHECKING:
    from astropy.table import Table

UNKNOWN_THRESHOLD: dict[str, Any] = {"clump_sn_threshold": np.nan, "clump_sn_sample": np.empty(0, np.float32)}


def detected(
    exposure: Exposure, options: Options, backend: Backend, warning: str | None, known: Labels | None = None
) -> Detection:
    params = options.params
    journal = Journal(params.strict, options.keep_steps, list(exposure.notes))
    for sentence in filter(None, (*exposure.warnings, warning)):
        journal.warn(sentence)
    kernel = read_kernel(params.kernel, params.khdu)
    wide_kernel = None if params.widekernel is None else read_kernel(params.widekernel, params.whdu)
    with journal.timing("prepare"):
        job, image, rms = prepare(backend, params, journal, exposure)
    field, detections, threshold = detect(
        job, image, rms, kernel, wide_kernel, None if known is None else backend.select(known)
    )

    resident, grids = Resident(job, field, detections), SkyGrids.of(field, job.units)
    facts = Facts(
        exposure.name,
        exposure.shape,
        exposure.calibration,
        exposure.files,
        grids.typical_sky,
        field.std_range.times(job.units.scale),
        {"detections": detections.count},
        grids,
    )
    maps = Maps(
        dict.fromkeys(("subtracted", "detections", "sky", "sky_std"), resident.export),
        is_on_device(exposure.pixels),
    )
    return Detection(
        sn_threshold=threshold.value, sn_sample=threshold.sample, _facts=facts, _maps=maps, **_details(resident)
    )


def resumed(earlier: Detection, options: Options, backend: Backend, warning: str | None) -> Detection:
    """An earlier result with new options: where it lies if it is on this backend, and otherwise from its arrays."""
    params, facts, maps = options.params, earlier._facts, earlier._maps
    keep_steps = options.keep_steps or bool(earlier.steps)
    journal = Journal(params.strict, keep_steps, list(earlier.notes), dict(earlier.timings), dict(earlier.steps))
    if warning:
        journal.warn(warning)
    resident = earlier._resident
    if resident is not None and resident.job.backend.place == backend.place:
        resident = replace(resident, job=replace(resident.job, backend=backend, params=params, journal=journal))
    elif all(name in maps for name in ("subtracted", "sky_std", "detections")):
        sky = maps.on_host("sky") if "sky" in maps else np.zeros(facts.shape, np.float32)
        job, field = restore_field(
            backend, params, journal, maps.on_host("subtracted"), sky, maps.on_host("sky_std"), facts.std_range
        )
        resident = Resident(job, field, restore_labels(backend, maps.on_host("detections"))[0])
        if "objects" in maps:
            resident = _with_labels(resident, *restore_labels(backend, maps.on_host("objects")), maps.on_host("clumps"))
    else:
        raise ChiselError(f"{facts.name} lacks the image, its noise or its detections; give the original image too.")
    facts = replace(facts, calibration=facts.calibration.with_zeropoint(options.zeropoint))
    return earlier._continued(
        Segmentation if isinstance(earlier, Segmentation) else Detection, _facts=facts, **_details(resident)
    )


def segmented(detection: Detection) -> Segmentation:
    resident, params = _resident(detection), detection.params
    resident.job.journal.forget("Clump S/N", timings=("clumps", "objects", "catalog"))
    spec, hdu = (params.kernel, params.khdu) if params.segkernel is None else (params.segkernel, params.segkhdu)
    clumps, objects, threshold = segment(resident.job, resident.field, resident.detections, read_kernel(spec, hdu))
    resident = replace(resident, clumps=clumps, objects=objects, object_ids=None)
    return _segmentation(detection, resident, clump_sn_threshold=threshold.value, clump_sn_sample=threshold.sample)


def measured(earlier: Detection) -> Result:
    """Detections that were never segmented are measured as they are."""
    if not isinstance(earlier, Segmentation):
        resident = _resident(earlier)
        earlier = _segmentation(earlier, _with_labels(resident, resident.detections, None, None), **UNKNOWN_THRESHOLD)
    return earlier._continued(Result, _measure=partial(_tables, _resident(earlier), earlier._facts))


def forced(exposure: Exposure, options: Options, given: GivenLabels, backend: Backend, warning: str | None) -> Result:
    """The given labels on another image, whose sky avoids both them and its own detections."""
    objects, ids = restore_labels(backend, given.objects)
    detection = detected(exposure, options, backend, warning, known=objects)
    detections = (
        backend.label(backend.select(objects), 8)
        if given.detections is None
        else restore_labels(backend, given.detections)[0]
    )
    resident = _with_labels(replace(_resident(detection), detections=detections), objects, ids, given.clumps)
    return measured(_segmentation(detection, resident, **UNKNOWN_THRESHOLD))


def _tables(resident: Resident, facts: Facts) -> tuple[Table, Table]:
    job = resident.job
    assert resident.objects is not None and resident.clumps is not None
    with job.journal.timing("catalog"):
        try:
            with job.backend.active():
                objects, clumps = catalog(job, resident.field, resident.detections, resident.objects, resident.clumps)
        except MemoryError:
            raise ChiselError(
                f"There is not enough free memory to measure {facts.name}; free some and ask again."
            ) from None
        if resident.object_ids is not None:
            objects["id"], clumps["object_id"] = (
                resident.object_ids,
                np.append(0, resident.object_ids)[clumps["object_id"]],
            )
        table = partial(
            make_table, calibration=facts.calibration, params=job.params, typical_std=facts.std_range.median
        )
        return table(objects), table(clumps)


def _with_labels(resident: Resident, objects: Labels, ids: np.ndarray | None, clumps: np.ndarray | None) -> Resident:
    backend = resident.job.backend
    on_backend = (
        backend.relabel(objects, np.zeros(objects.count, np.int32))
        if clumps is None
        else restore_labels(backend, clumps)[0]
    )
    return replace(resident, objects=objects, object_ids=ids, clumps=on_backend)


def _segmentation(detection: Detection, resident: Resident, **threshold: Any) -> Segmentation:
    labels = {name: getattr(resident, name) for name in ("detections", "objects", "clumps")}
    facts = replace(
        detection._facts,
        counts={name: each.count for name, each in labels.items()},
        files=(*detection._facts.files, *kernel_files(detection.params)),
    )
    maps = detection._maps.extended(labels, resident.export)
    return detection._continued(Segmentation, _facts=facts, _maps=maps, _resident=resident, **threshold)


def _resident(result: Detection) -> Resident:
    assert result._resident is not None  # `detected` and `resumed` both leave one
    return result._resident


def _details(resident: Resident) -> dict[str, Any]:
    job, journal = resident.job, resident.job.journal
    return {
        "params": job.params,
        "backend": job.backend.name,
        "notes": journal.notes,
        "timings": journal.timings,
        "steps": journal.steps,
        "_resident": resident,
    }
