// C functions that hand their arguments to a Python function. Unlike ctypes' callbacks, they pass exceptions on.
#include <Python.h>

#include <type_traits>

template <typename Argument>
PyObject* as_object(Argument argument) {
    if constexpr (std::is_same_v<Argument, PyObject*>) return Py_NewRef(argument);
    else return PyLong_FromLongLong((long long)argument);
}

// `failed` is the value by which the Cython function that this replaces signals an exception.
template <PyObject** target, int failed, typename Result, typename... Arguments>
Result forward(Arguments... arguments) {
    PyObject* tuple = PyTuple_New(sizeof...(arguments));
    int place = 0;
    (PyTuple_SetItem(tuple, place++, as_object(arguments)), ...);
    PyObject* returned = PyObject_CallObject(*target, tuple);
    Py_DECREF(tuple);
    if constexpr (std::is_same_v<Result, PyObject*>) {
        return returned;
    } else {
        if (!returned) return failed;
        Result value = std::is_floating_point_v<Result> ? Result(PyFloat_AsDouble(returned))
                                                        : Result(PyLong_AsLongLong(returned));
        Py_DECREF(returned);
        return value;
    }
}
