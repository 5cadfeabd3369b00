"""Let ``float``, ``max``, ``min``, ``math`` and NumPy keep a trace, while a function runs.

Their stand-ins differ from them only in calls that are made on the function's thread, from the
user's modules or from a library that is built on Firedrake.
"""

import builtins
import functools
import linecache
import math
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from firedrake_roc.backend.calls import FIREDRAKE_PACKAGES, is_installed, present_listener
from firedrake_roc.tracing import functions
from firedrake_roc.tracing.arrays import Traced, tracer_in, without_trace
from firedrake_roc.tracing.numbers import Number, is_live

Namespace = dict[str, Any]

_NUMPY_MODULES = (np, np.linalg)


def _tracer_for(frame: FrameType) -> Any:
    """Return the run that follows a call from some frame, if any does."""
    tracer = present_listener()
    return tracer if tracer is not None and tracer.follows(frame) else None


class _LikeFloat(type):
    def __call__(cls, *args: Any) -> Any:
        if cls is not _Float:  # the user's subclass
            return super().__call__(*args)
        if len(args) == 1 and (tracer := _tracer_for(sys._getframe(1))):
            if is_live(number := functions.as_number(args[0], tracer)):
                return Number(float.__float__(number), number.formula, tracer)
        return float(*args)

    def __instancecheck__(cls, given: Any) -> bool:
        return isinstance(given, float) if cls is _Float else super().__instancecheck__(given)

    def __subclasscheck__(cls, given: type) -> bool:
        return issubclass(given, float) if cls is _Float else super().__subclasscheck__(given)

    def __eq__(cls, other: Any) -> bool:
        return other is cls or (cls is _Float and other is float)

    def __hash__(cls) -> int:
        return hash(float)


class _Float(float, metaclass=_LikeFloat):
    """Stands for ``float``, also as a type to test for and as NumPy's ``dtype``."""

    dtype = np.dtype(float)


_Float.__name__ = "float"


def _stand_in(function: Callable, follow: Callable) -> Callable:
    @functools.wraps(function)
    def stand_in(*args: Any, **options: Any) -> Any:
        if tracer := _tracer_for(sys._getframe(1)):
            return follow(function, tracer, *args, **options)
        return function(*args, **options)

    return stand_in


def _in_numpy(function: Callable, tracer: Any, *args: Any, **options: Any) -> Any:
    if function not in functions.BLANKS and tracer_in([args, *options.values()]):
        return functions.in_numpy(function, args, options)
    if function not in _MAKERS:
        return function(*args, **options)
    array = function(*without_trace(args), **options)
    may_be_filled = type(array) is np.ndarray and array.dtype == float
    if may_be_filled and not is_installed(sys._getframe(2).f_code.co_filename):
        return Traced.of(array, None, tracer)
    return array


_MAKERS = (*functions.BLANKS, np.full, np.array)
# By the identity of what each stands for.
_STAND_INS: dict[int, Callable] = {
    id(function): _stand_in(function, follow)
    for group, follow in [
        (functions.IN_MATH, functions.in_math),
        (functions.BLANKS + functions.OF_LISTS, _in_numpy),
    ]
    for function in group
}
_BUILT_IN = {
    "float": _Float,
    "max": _stand_in(builtins.max, functions.extreme),
    "min": _stand_in(builtins.min, functions.extreme),
}


def _package_of(given: Any) -> str:
    name = given.__name__ if isinstance(given, ModuleType) else getattr(given, "__module__", "")
    return str(name).partition(".")[0]


def _is_built_on_firedrake(module: ModuleType) -> bool:
    if _package_of(module) in (*FIREDRAKE_PACKAGES, _package_of(_stand_in)):
        return False
    kinds = (ModuleType, type, type(_stand_in))
    names = (each for each in list(vars(module).values()) if isinstance(each, kinds))
    return any(_package_of(each) in ("firedrake", "ufl") for each in names)


@functools.cache
def _is_followed(module: ModuleType) -> bool:
    if not isinstance(path := vars(module).get("__file__"), str):
        return module.__name__ == "__main__"
    return path.endswith(".py") and (not is_installed(path) or _is_built_on_firedrake(module))


@functools.cache
def _tests_for_float(path: str) -> bool:
    """Return whether a file has ``type(x) is float``, which no stand-in could pass."""
    return bool(re.search(r"\bis (not )?float\b(?!\()", "".join(linecache.getlines(path))))


class Shadows:
    """The changes to the modules that are loaded now, and to some other `namespaces`."""

    def __init__(self, namespaces: list[Namespace]) -> None:
        modules = (each for each in list(sys.modules.values()) if type(each) is ModuleType)
        followed = [*map(vars, filter(_is_followed, modules)), *namespaces]
        self._followed = {id(namespace): namespace for namespace in followed}
        self._replaced = [
            (namespace, name, each)
            for namespace in (*map(vars, (math, *_NUMPY_MODULES)), *self._followed.values())
            for name, each in list(namespace.items())
            if id(each) in _STAND_INS
        ]
        self._added = [
            (namespace, name)
            for namespace in self._followed.values()
            for name in _BUILT_IN.keys() - namespace.keys()
            if name != "float" or not _tests_for_float(str(namespace.get("__file__")))
        ]

    def follows(self, frame: FrameType) -> bool:
        """Return whether the calls from a frame keep their traces."""
        return id(frame.f_globals) in self._followed

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Put the stand-ins in, and afterwards take out those that are still there."""

        def take_out(namespace: Namespace, name: str, stand_in: Any, *original: Any) -> None:
            if namespace.get(name) is stand_in:
                namespace.update({name: original[0]}) if original else namespace.pop(name)

        with ExitStack() as undo:
            for namespace, name, original in self._replaced:
                if namespace.get(name) is original:
                    undo.callback(take_out, namespace, name, _STAND_INS[id(original)], original)
                    namespace[name] = _STAND_INS[id(original)]
            for namespace, name in self._added:
                undo.callback(take_out, namespace, name, _BUILT_IN[name])
                namespace.setdefault(name, _BUILT_IN[name])
            yield
