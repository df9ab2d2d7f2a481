import os
import subprocess
import sys

from tests.api import strange


def test_each_gives_a_valid_result_or_a_chisel_error():
    assert sum(map(strange.gives_a_valid_result, range(400))) > 250


def test_also_with_numbas_bounds_checks(tmp_path):
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, strange.__file__, "400", "700"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, timeout=400, check=False)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 180
    assert done.stderr.count("Compiling") == 1
