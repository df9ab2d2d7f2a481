import pytest

pytestmark = pytest.mark.emulated


def test_the_launcher_checks_every_argument(machine):
    import cupy

    from gpuchisel.backends.cupy.launch import launch

    out = cupy.zeros((4, 4), "u4")
    for arguments, message in [
        ((out, 16), "takes 3 arguments"),
        ((out.view("f4"), 16, 1), "out must be a contiguous device array of uint32"),
        ((out[:, ::2], 8, 1), "out must be a contiguous"),
        ((out.get(), 16, 1), "out must be a contiguous device"),
        ((out, 16.0, 1), "size must be a scalar int64"),
        ((out, out, 1), "size must be a scalar"),
    ]:
        with pytest.raises(TypeError, match=message):
            launch("lookup.fill", 16, *arguments)
    with pytest.raises(OverflowError):
        launch("lookup.fill", 16, out, 16, -1)
    assert not machine.traffic.launches
