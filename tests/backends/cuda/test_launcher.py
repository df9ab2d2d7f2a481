import pytest

pytestmark = pytest.mark.emulated


def test_the_launcher_checks_every_argument(machine):
    import cupy

    from gpuchisel.backends.cupy.launch import launch

    out, places = cupy.zeros((4, 4), "u4"), cupy.zeros(1, "i4")
    for arguments, message in [
        ((out, 16), "takes 4 arguments"),
        ((out.view("f4"), places, 1, out), "pixels must be a contiguous device array of uint32"),
        ((out[:, ::2], places, 1, out), "pixels must be a contiguous"),
        ((out.get(), places, 1, out), "pixels must be a contiguous device"),
        ((out, places, 1.0, out), "count must be a scalar int32"),
        ((out, places, out, out), "count must be a scalar"),
    ]:
        with pytest.raises(TypeError, match=message):
            launch("lookup.gather", 16, *arguments)
    with pytest.raises(OverflowError):
        launch("lookup.gather", 16, out, places, 2**31, out)
    assert not machine.traffic.launches
