"""Compiling the rig's C++, once for each version of its text and each kind of processor."""

import ctypes
import fcntl
import hashlib
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
BUILT = HERE.parents[1] / "build" / "rig"
FLAGS = ["-std=c++20", "-shared", "-fPIC", "-fwrapv", "-ffp-contract=off", "-fno-math-errno", "-march=native"]


def library(code, flags=(), headers=(), kind=ctypes.CDLL):
    """`headers` are the files that the code includes. Test processes take turns, so that only one compiles."""
    processor = subprocess.check_output(["g++", "-march=native", "-Q", "--help=target"])
    inputs = code, FLAGS, flags, processor, [path.read_bytes() for path in headers]
    path = BUILT / f"{hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]}.so"
    BUILT.mkdir(parents=True, exist_ok=True)
    with path.with_suffix(".lock").open("wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            unfinished = path.with_suffix(".part")
            command = ["g++", *FLAGS, *flags, f"-I{HERE}", "-x", "c++", "-", "-o", unfinished]
            subprocess.run(command, input=code, text=True, check=True)
            unfinished.replace(path)
    return kind(str(path))
