"""An array that keeps apart from the host's as CuPy's does."""

import operator

import numpy as np


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values = np.asarray(values)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        raise TypeError("Reading a value on the host would wait for the device")

    __int__ = __float__ = __index__ = __bool__

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index):
        return ndarray(self._values[unwrap(index)])

    def __setitem__(self, index, values):
        self._values[unwrap(index)] = unwrap(values)

    def view(self, dtype):
        if self._values.ctypes.data % np.dtype(dtype).itemsize:
            raise ValueError("misaligned address")
        return ndarray(self._values.view(dtype))


def unwrap(item):
    if isinstance(item, np.ndarray | list):
        raise TypeError(f"Unsupported type {type(item)}: it is on the host")
    if isinstance(item, tuple):
        return tuple(map(unwrap, item))
    return item._values if isinstance(item, ndarray) else item


def on_device(function):
    """The NumPy function, for device arrays only."""

    def call(*arguments, **named):
        return ndarray(function(*unwrap(arguments), **{word: unwrap(value) for word, value in named.items()}))

    return call


for _name in ("shape", "dtype", "size", "ndim", "nbytes"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_values.{_name}")))
for _name in ("T", "real", "imag"):
    setattr(ndarray, _name, property(on_device(operator.attrgetter(_name))))
for _name in ("astype", "conj", "copy", "max", "reshape", "sum", "swapaxes", "transpose"):
    setattr(ndarray, _name, on_device(getattr(np.ndarray, _name)))
for _name in ("add", "sub", "mul", "matmul", "mod", "truediv"):
    for _form in ("", "r", "i"):
        setattr(ndarray, f"__{_form}{_name}__", on_device(getattr(np.ndarray, f"__{_form}{_name}__")))
ndarray.__neg__ = on_device(operator.neg)
