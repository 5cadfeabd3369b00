"""Compile C once per machine, and load it."""

import ctypes
import functools
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firedrake_roc.backend.cache import cached_file
from firedrake_roc.online.kernels.pullbacks import Chain, pullback_source
from firedrake_roc.online.records import C_DIRECTORY, OPERATIONS, generated_source

VALUE, JACOBIAN, TANGENT = range(3)

# Not -ffast-math: the solver relies on seeing NaN and infinity.
_FLAGS = ("-std=gnu99", "-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math")
_KERNEL_FLAGS = ("-fassociative-math", "-fno-signed-zeros", "-freciprocal-math")
_POINTER = ctypes.c_void_p
_KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_int, _POINTER, _POINTER, _POINTER, _POINTER)


@functools.cache
def _processor() -> str:
    """Identify the instruction set, since the nodes of a cluster may share one cache."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return platform.processor()


def _compiler() -> list[str]:
    chosen = os.environ.get("CC")
    for command in [chosen] if chosen else ["cc", "gcc", "clang"]:
        words = shlex.split(command)
        if shutil.which(words[0]):
            return words
    missing = f"CC={chosen} was not found" if chosen else "none of cc, gcc and clang is on PATH"
    raise RuntimeError(
        f"The online solver needs a C compiler, but {missing}. Install gcc or clang, "
        "or set the environment variable CC to one."
    )


def _compiled(source: str, flags: tuple[str, ...], is_portable: bool = False) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        code, built = Path(scratch, "code.c"), Path(scratch, "code.so")
        code.write_text(source)
        command = [*_compiler(), *flags, str(code), "-o", str(built), "-lm"]
        for native in (["-march=native"], [])[is_portable:]:
            run = subprocess.run(command + native, capture_output=True, text=True)
            if run.returncode == 0:
                return built.read_bytes()
    raise RuntimeError(
        f"The C compiler {command[0]!r} failed. Set CC to a working gcc or clang. "
        f"It said:\n{run.stderr[-2000:]}"
    )


def portable_library(source: str) -> bytes:
    """Return a shared library that runs on any processor of this kind."""
    return _compiled(source, (*_FLAGS, "-fvisibility=hidden"), is_portable=True)


def _load(source: str, flags: tuple[str, ...]) -> ctypes.CDLL:
    key = "\0".join([source, *flags, os.environ.get("CC", ""), platform.machine(), _processor()])
    return ctypes.CDLL(str(cached_file(key, ".so", lambda: _compiled(source, flags))))


def driver_source() -> str:
    """Return the hand-written solver as one translation unit."""
    before = "dense qr model blocks system solver secant run bases estimate gradient roots".split()
    paths = [C_DIRECTORY / f"{name}.h" for name in (*before, "pullback", "tape", "formulas")]
    paths += OPERATIONS.values()
    paths += [C_DIRECTORY / name for name in ("passes.h", "stepping.h", "adjoint.h", "driver.c")]
    lines = "\n".join(path.read_text() for path in paths).splitlines(True)
    return generated_source() + "".join(line for line in lines if not line.startswith('#include "'))


@functools.cache
def load_driver() -> ctypes.CDLL:
    """Return the solver's library, which is the same for every form."""
    driver = _load(driver_source(), _FLAGS)
    driver.roc_solve.argtypes = [_POINTER, ctypes.c_int, _POINTER, _POINTER, ctypes.c_int]
    driver.roc_inspect.argtypes = [_POINTER, ctypes.c_int, ctypes.c_int, *[_POINTER] * 4]
    driver.roc_trace.argtypes = [*[_POINTER] * 5, ctypes.c_int, _POINTER, _POINTER]
    number, size = ctypes.c_int, ctypes.c_size_t
    driver.roc_run.argtypes = [*[_POINTER] * 2, number, *[_POINTER] * 3, size, _POINTER, number]
    driver.roc_adjoint.argtypes = [*driver.roc_run.argtypes[:7], number, *[_POINTER] * 5]
    driver.roc_open.argtypes = driver.roc_close.argtypes = [_POINTER]
    driver.roc_open.restype, driver.roc_close.restype = _POINTER, None
    driver.roc_carry_size.argtypes = [_POINTER, ctypes.c_int]
    driver.roc_room.argtypes = [_POINTER]
    driver.roc_carry_size.restype = driver.roc_room.restype = ctypes.c_size_t
    return driver


class Sources(NamedTuple):
    """The C of one problem."""

    preamble: str
    kernels: str  # defines the table ``roc_kernels``, with three kernels for each term
    chains: tuple[Chain | None, ...]  # from which each term's adjoint is written


class Kernels:
    """The compiled kernels of one problem. Their adjoints are compiled when they are first used."""

    def __init__(self, sources: Sources) -> None:
        self.sources, self._libraries = sources, list[ctypes.CDLL]()
        self.address = self._table(sources.kernels, "roc_kernels")

    def __reduce__(self) -> tuple:
        return Kernels, (self.sources,)

    def _table(self, text: str, name: str) -> int:
        self._libraries.append(
            library := _load(self.sources.preamble + text, _FLAGS + _KERNEL_FLAGS)
        )
        return ctypes.addressof(_POINTER.in_dll(library, name))

    @functools.cached_property
    def pullback_source(self) -> str:
        """The C of the adjoints."""
        return pullback_source(self.sources.chains)

    @functools.cached_property
    def pullbacks(self) -> int:
        """The address of the adjoints' table."""
        return self._table(self.pullback_source, "roc_pullbacks")

    def values(
        self, term: int, outputs: int, state: np.ndarray, fixed: np.ndarray, symbols: np.ndarray
    ) -> np.ndarray:
        """Evaluate a term on each entity, given one row of `state` and `fixed` for each."""
        slot = self.address + (3 * term + VALUE) * ctypes.sizeof(_POINTER)
        out = np.zeros((len(fixed), outputs))
        arrays = [np.ascontiguousarray(a, dtype=float) for a in (out, state, fixed, symbols)]
        _KERNEL.from_address(slot)(len(out), *(a.ctypes.data for a in arrays))
        return out

    def uniform(self, term: int, outputs: int, symbols: np.ndarray) -> np.ndarray:
        """Evaluate a term of Constants alone. Term 0 gives the weights theta."""
        nothing = np.empty((1, 0))
        return self.values(term, outputs, nothing, nothing, symbols)[0]
