"""The rig is as strict as CUDA, and no more in order."""

import numpy as np
import pytest

from tests.rig.machine import Card
from tests.rig.program import KernelFault
from tests.rig.ptx import UnknownInstruction, read_kernel

pytestmark = pytest.mark.emulated


@pytest.fixture
def cupy(machine):
    import cupy

    return cupy


def run(cupy, body, blocks, threads, *arrays):
    parameters = ", ".join(f"int* {name}" for name in "ab"[: len(arrays)])
    cupy.RawKernel(f'extern "C" __global__ void trial({parameters}) {{ {body} }}', "trial")(
        (blocks,), (threads,), arrays
    )
    return arrays[-1].get()


def test_blocks_and_threads_run_in_a_seeded_shuffled_order(machine, cupy):
    def order(seed):
        machine.seed = seed
        machine.traffic.launches.clear()
        return run(
            cupy, "b[atomicAdd(a, 1)] = blockIdx.x * 32 + threadIdx.x;", 8, 32, *(cupy.zeros(n, "i4") for n in (1, 256))
        )

    assert sorted(order(1)) == list(range(256))
    assert np.array_equal(order(1), order(1))
    assert not np.array_equal(order(1) // 32, order(2) // 32)
    assert not np.array_equal(order(1) % 32, order(2) % 32)


def test_a_block_waits_for_another_only_with_a_volatile_read(cupy):
    handshake = "atomicExch(a + 8 * blockIdx.x, 1); for (int i = 0; !*({} int*)(a + 8 - 8 * blockIdx.x); ++i) b[0] = i;"
    early_look = "b[1] = a[8 - 8 * blockIdx.x]; for (int i = 0; i < 999; ++i) atomicAdd(b + 16, i);"
    run(cupy, early_look + handshake.format("volatile"), 2, 1, cupy.zeros(16, "i4"), cupy.zeros(24, "i4"))
    with pytest.raises(KernelFault, match="does not end"):
        run(cupy, early_look + handshake.format(""), 2, 1, cupy.zeros(16, "i4"), cupy.zeros(24, "i4"))


@pytest.mark.parametrize(
    ("statement", "named"), [("a[0] = __sinf(a[0]);", "sin.approx"), ("a[0] = clock();", "%clock")]
)
def test_an_unknown_instruction_fails_loudly(cupy, statement, named):
    with pytest.raises(UnknownInstruction, match=named):
        run(cupy, statement, 1, 1, cupy.zeros(1, "i4"))


@pytest.mark.parametrize("index", [-1, 128])
def test_an_array_ends_where_it_ends_and_not_with_its_block_in_the_pool(cupy, index):
    with pytest.raises(KernelFault, match="out-of-bounds write"):
        run(cupy, f"b[{index}] = 1;", 1, 1, cupy.empty(128, "i4"), cupy.empty(128, "i4"))


def test_reused_memory_is_poisoned(cupy):
    address = cupy.zeros(9, "u1").data.ptr
    again = cupy.empty(9, "u1")
    assert (again.data.ptr, set(again.get())) == (address, {0x7F})


def test_streams_do_nothing_until_they_must(machine, cupy):
    array = cupy.zeros(4, "i4")
    array.get()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        array.fill(7)
    assert not array.get().any()
    stream.synchronize()
    assert (array.get() == 7).all()


def test_a_kernel_cannot_reach_another_cards_memory(machine, cupy):
    machine.cards.append(Card())
    with cupy.cuda.Device(1):
        far = cupy.zeros(1, "i4")
    with pytest.raises((KernelFault, ValueError), match=r"another card|device"):
        run(cupy, "a[0] = 1;", 1, 1, far)


def test_transfers_are_counted(machine, cupy):
    cupy.asarray(np.ones(10))[:5].get()
    assert (machine.traffic.uploads, machine.traffic.downloads, machine.traffic.waits) == ([80], [40], 1)


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "f4", "f8"])
def test_arithmetic_is_numpys(cupy, dtype):
    a, b = np.random.default_rng(0).uniform(1 if dtype[0] == "u" else -999, 999, (2, 200)).astype(dtype)
    b[b == 0] = 1
    integer = ["floor_divide", "remainder", "bitwise_xor"] if dtype[0] != "f" else ["divide", "copysign"]
    for name in "subtract", "multiply", "maximum", "less", *integer:
        found = getattr(cupy, name)(cupy.asarray(a), cupy.asarray(b))
        np.testing.assert_array_equal(found.get(), getattr(np, name)(a, b), name)


def test_an_overrun_between_tables_that_went_up_together(machine):
    from gpuchisel.backends.cupy import launch, memory, uploads

    table, places, _ = uploads.upload_all((np.arange(4), "u4"), ([4], "i4"), (np.arange(99), "u4"))
    with pytest.raises(KernelFault, match="out-of-bounds read"):
        launch.launch("lookup.gather", 1, table, places, 1, out := memory.empty(1, "u4"))
        out.get()


def test_the_newest_spellings_of_pointers_and_scopes():
    text = """.entry one(.param .u64 .ptr .align 1 first, .param .u64 .ptr .global .align 8 second)
{
    ld.relaxed.gpu.global.u32 %r1, [%rd1];
    atom.relaxed.gpu.global.add.u32 %r2, [%rd1], 1;
}
"""
    kernel = read_kernel(text, "one")
    assert list(kernel.parameters) == ["first", "second"]
    assert [(each.name, each.volatile) for each in kernel.code[:2]] == [("ld.u32", True), ("atom.add.u32", False)]
