from types import SimpleNamespace

import pytest

import gpuchisel
from gpuchisel.api import cluster
from gpuchisel.batch import many
from gpuchisel.batch.pace import Times, bottleneck
from gpuchisel.cli import main
from gpuchisel.settings.options import Options


def test_the_slowest_step_is_named_with_the_workers_that_would_fill_the_card():
    frames = [Times(9, 30, 9, 0.02), *[Times(0.05, 0.15, 0.3, 0.025)] * 2]
    said = bottleneck(frames, workers=1, cards=1, room=8)
    assert said.startswith("The GPU is busy about 8% of the time: writing holds it back, at 0.30 of a frame's 0.50 s.")
    assert "About 20 workers would fill it, and there is room here for 8, which --workers auto starts" in said
    assert "busy about 40%" in (said := bottleneck(frames, workers=8, cards=1, room=8)) and "auto" not in said
    assert "more workers would not help" in bottleneck(frames, workers=16, cards=1, room=32)
    assert bottleneck(frames[:2], 1, 1, 8) is None


@pytest.mark.parametrize(
    ("cores", "host", "card", "options", "expected"),
    [
        (16, 64e9, 24e9, {}, 16),
        (16, 64e9, 24e9, {"threads": 4}, 4),
        (16, 4e9, 24e9, {}, 5),
        (16, 64e9, 4e9, {}, 6),
        (16, 64e9, 4e9, {"backend": "numpy"}, 16),
        (16, 1e8, 0, {}, 1),
    ],
)
def test_room_for_workers_on_two_cards(monkeypatch, cores, host, card, options, expected):
    """A frame of 10 megapixels takes 0.76 GB of the host, and 1.06 GB of a card."""
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(cluster, "usable_cores", lambda: cores)
    monkeypatch.setattr(cluster, "free_memory", lambda: host)
    monkeypatch.setattr(cluster, "gpu_count", lambda: 2)
    monkeypatch.setattr(cluster, "gpu_backend", lambda _: SimpleNamespace(free_memory=lambda: card))
    assert cluster.room_for_workers(Options.parse(options), 10**7) == expected


@pytest.mark.parametrize(("cores", "started"), [(1, []), (3, [3]), (64, [8])])
def test_auto_starts_as_many_as_fit_and_have_a_frame(monkeypatch, cores, started):
    asked = []

    def on_dask(frames, batch):
        asked.append(batch.options.workers)
        return many.process_overlapped(frames, batch)

    monkeypatch.setattr(cluster, "usable_cores", lambda: cores)
    monkeypatch.setattr(cluster, "free_memory", lambda: 1e12)
    monkeypatch.setattr(many, "process_on_dask", on_dask)
    assert main(["detect", "frames", "-o", "out", "--backend=numpy", "--workers", "auto", "--quiet"]) == 0
    assert asked == started


def test_any_other_word_is_refused(frames):
    with pytest.raises(gpuchisel.ChiselError, match="workers must be auto, or a whole number"):
        gpuchisel.run_many(frames, "out", workers="many")
