"""Rerouting CuPy's wrappers of the CUDA runtime and driver.

CuPy's other modules fetch those wrappers from `__pyx_capi__` when they are imported, so that table is rewritten
first. It is private to CuPy, which is why the tests pin CuPy's version.
"""

import ctypes
import inspect
import sys
import sysconfig

from tests.rig import build

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(("PyCapsule_New", ctypes.pythonapi))
_keep_for_ever = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("Py_IncRef", ctypes.pythonapi))


def reroute(replacements):
    """`replacements` has a (module, name, function) for each wrapper."""
    if "cupy" in sys.modules:
        raise RuntimeError("The rig must be installed before CuPy is imported.")
    code = '#include "forward.h"\n' + "".join(_stub(module, name) for module, name, _ in replacements)
    flags = ["-O1", f"-I{sysconfig.get_paths()['include']}"]
    stubs = build.library(code, flags, [build.HERE / "forward.h"], ctypes.PyDLL)
    for module, name, function in replacements:
        original, target = module.__pyx_capi__[name], _adapted(function)
        _keep_for_ever((original, target))
        ctypes.py_object.in_dll(stubs, f"target_{name}").value = target
        stub = ctypes.c_void_p.in_dll(stubs, f"stub_{name}")
        module.__pyx_capi__[name] = _new_capsule(stub, _capsule_name(original), None)
        setattr(module, name, function)


def _stub(module, name):
    """A capsule is named by its C signature."""
    result, _, arguments = ctypes.string_at(_capsule_name(module.__pyx_capi__[name])).decode()[:-1].partition("(")
    types = [each.replace("__pyx_skip_dispatch", "") for each in arguments.split(",") if each != "void"]
    result = "PyObject*" if "__pyx_obj" in result else result  # an instance of one of CuPy's classes
    types = ", ".join([result, *("void*" if "__pyx" in each else each for each in types)])
    failed = -1 if result.strip() == "int" else 0
    return f"PyObject* target_{name};\nauto stub_{name} = forward<&target_{name}, {failed}, {types}>;\n"


def _adapted(function, is_finalizing=sys.is_finalizing):
    """Cython adds arguments of its own; and CuPy frees things at exit, when the rig may be gone."""
    wanted = len(inspect.signature(function).parameters)
    return lambda *arguments: 0 if is_finalizing() else function(*arguments[:wanted])
