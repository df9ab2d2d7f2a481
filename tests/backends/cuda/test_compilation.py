"""The real NVRTC, which needs no GPU, compiles each file alone with the options used at run time."""

import re

import pytest

from gpuchisel.backends import cuda_source
from tests.conftest import require

ADDED_BY_CUPY = ("-ftz=true",)
FILES = cuda_source.files()


def test_the_text_that_cupy_caches_holds_the_header():
    assert "flood" in FILES
    assert all("struct BitMask" in cuda_source.source(file) for file in FILES)
    assert not any("#include" in cuda_source.source(file) for file in FILES)


@pytest.mark.parametrize("architecture", ["sm_70", "sm_80", "sm_90", "sm_120"])
@pytest.mark.parametrize("file", FILES)
def test_kernels_compile_without_spills(real_cupy, file, architecture):
    nvrtc, code = real_cupy.cuda.nvrtc, cuda_source.source(file)
    if architecture == "sm_70" and nvrtc.getVersion()[0] > 12:
        require(False, "NVRTC 12, since later versions dropped sm_70")
    program = nvrtc.createProgram(code, f"{file}.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*cuda_source.OPTIONS, *ADDED_BY_CUPY, f"-arch={architecture}", "--ptxas-options=-v"]
        )
        log, binary = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)
    assert binary
    assert set(re.findall(r"entry function '(\w+)'", log)) == set(cuda_source.signatures(code))
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}
    assert max(map(int, re.findall(r"Used (\d+) registers", log))) <= 128
