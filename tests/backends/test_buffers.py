import tracemalloc
from concurrent.futures import ThreadPoolExecutor

from gpuchisel.backends.numpy import buffers

SHAPE, BYTES = (1000, 1000), 4_000_000


def test_memory_is_reused_only_once_every_view_is_gone():
    with buffers.recycling():
        first = buffers.empty(SHAPE)
        address, corner = first.ctypes.data, first[:5, :5].T
        del first
        second = buffers.empty(SHAPE)
        assert second.ctypes.data != address
        del corner
        assert buffers.empty(SHAPE, "i4").ctypes.data == address


def test_small_images_share_a_large_one_s_memory_without_overlapping():
    with buffers.recycling():
        address = buffers.empty(SHAPE).ctypes.data
        quarters = [buffers.empty((500, 600)) for _ in range(3)]
        assert [each.ctypes.data - address for each in quarters] == [0, 1_200_000, 2_400_000]
        assert buffers.empty(SHAPE).ctypes.data != address


def test_free_memory_neither_raises_the_peak_nor_outlasts_the_run():
    tracemalloc.start()
    try:
        with buffers.recycling():
            survivor = buffers.empty(SHAPE)
            buffers.empty(SHAPE)
            halves = [buffers.empty((500, 1000)) for _ in range(2)]
            del halves
        held, peak = tracemalloc.get_traced_memory()
        del survivor
        assert (held // BYTES, peak // BYTES, tracemalloc.get_traced_memory()[0] // BYTES) == (1, 2, 0)
    finally:
        tracemalloc.stop()


def test_a_work_space_is_kept_for_one_thread_and_one_purpose_unless_it_is_large():
    kept = buffers.work_space("rows", (30, 50))
    assert (buffers.work_space("rows", (30, 50)) is kept, kept.ctypes.data % buffers.CACHE_LINE) == (True, 0)
    assert buffers.work_space("columns", (30, 50)) is not kept
    with ThreadPoolExecutor() as pool:
        assert pool.submit(buffers.work_space, "rows", (30, 50)).result() is not kept
    assert buffers.work_space("rows", SHAPE) is not buffers.work_space("rows", SHAPE)
