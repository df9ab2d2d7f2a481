"""The real NVRTC, which needs no GPU, compiles each file alone with the options used at run time."""

import re

import pytest

from gpuchisel.backends import sources
from tests.conftest import require

ADDED_BY_CUPY = ("-ftz=true",)
FILES = sorted(path.stem for path in sources.FOLDER.glob("*.cu"))


def test_the_files_are_found_and_stand_alone():
    assert "flood" in FILES
    assert not any("#include" in sources.source(file) for file in FILES)


@pytest.mark.parametrize("architecture", ["sm_70", "sm_80", "sm_90", "sm_120"])
@pytest.mark.parametrize("file", FILES)
def test_kernels_compile_without_spills(real_cupy, file, architecture):
    nvrtc, code = real_cupy.cuda.nvrtc, sources.source(file)
    if architecture == "sm_70" and nvrtc.getVersion()[0] > 12:
        require(False, "NVRTC 12, since later versions dropped sm_70")
    program = nvrtc.createProgram(code, f"{file}.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*sources.OPTIONS, *ADDED_BY_CUPY, f"-arch={architecture}", "--ptxas-options=-v"])
        log, binary = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)
    assert binary
    assert set(re.findall(r"entry function '(\w+)'", log)) == set(sources.signatures(code))
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}
    assert max(map(int, re.findall(r"Used (\d+) registers", log))) <= 128
