import subprocess
import sys

JOB = """
import threading, gpuchisel
def work():
    threading.main_thread().join()
    image = gpuchisel.mock.field((500, 500))[0]
    gpuchisel.run(image, threads=2, backend="numpy").write("first.fits")
    print(*gpuchisel.run_many("first.fits", "out", progress=False, backend="numpy")["status"])
threading.Thread(target=work).start()
"""


def test_a_thread_that_outlives_the_main_one(tmp_path):
    done = subprocess.run([sys.executable, "-c", JOB], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "done\n", done.stderr
