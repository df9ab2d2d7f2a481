"""The mock scenes that benchmarks and tests share."""

import hashlib
import pickle
from functools import cache
from importlib import import_module
from pathlib import Path

from bench import real_data
from gpuchisel.common.atomic import replacing

BUILD = Path(__file__).resolve().parents[1] / "build" / "scenes"
CCD = (4177, 2048)


def yardstick(name):
    """Imports a yardstick when it is first needed, since some import GalSim, which is slow."""
    if name == "shapes":
        real_data.path_of("shapes")  # its scenes are made of real galaxies and a measured PSF
    return import_module(f"bench.yardsticks.{name}")


def scenes():
    return yardstick("scenes")


@cache
def kept_scene(module, maker, *arguments):
    """Drawing a scene takes several seconds, so it is kept in `build/`, under the hash of the yardstick's text."""
    draw = getattr(yardstick(module), maker)
    version = hashlib.sha256(draw.__module__.encode() + Path(yardstick(module).__file__).read_bytes()).hexdigest()[:8]
    path = BUILD / f"{'-'.join(map(str, (maker, *arguments, version)))}.pickle"
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        with replacing(path, overwrite=True) as temporary:
            temporary.write_bytes(pickle.dumps(draw(*arguments)))
    return pickle.loads(path.read_bytes())


def survey_scene(name, seed, correlated=False):
    return kept_scene("survey", "make", name, seed, correlated)


@cache
def signal(scene):
    return scenes().signal(scenes().PAPER_SCENES[scene])


def paper_scene(scene, seed):
    return scenes().observe(signal(scene), seed)


def field(shape=CCD, seed=0):
    return scenes().observe(scenes().signal(scenes().field(shape, seed), shape), seed)
