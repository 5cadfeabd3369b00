"""Be told of what a running function does: its calls of Firedrake, its arrays and its numbers.

Each context here replaces some attributes of Firedrake, PyOP2 or UFL, and puts them back.
"""

import functools
import os
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple, Protocol

import firedrake as fd
import ufl
from firedrake.assemble import BaseFormAssembler, MatrixFreeAssembler, ParloopFormAssembler
from firedrake.projection import Assigner, BasicProjector, ProjectorBase
from pyop2.types.dat import AbstractDat
from pyop2.types.glob import SetFreeDataCarrier

from firedrake_roc.backend.conditions import copies_of

__all__ = ["BaseFormAssembler", "MatrixFreeAssembler", "ParloopFormAssembler"]

QUIET = object()  # describes a call that, with all the calls within it, writes none of the user's
_TAPE_KEYWORDS = ("annotate", "ad_block_tag")  # pyadjoint adds them to Firedrake's methods

FIREDRAKE_PACKAGES = ("firedrake", "ufl", "pyop2", "tsfc", "finat", "FIAT", "gem", "pyadjoint")
_FOLDERS = (
    Path(fd.__file__).parent,
    Path(__file__).parents[1],
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
)
_LIBRARIES = tuple(f"{folder}{os.sep}" for folder in _FOLDERS)

POINT_EVALUATION = "_at"  # the method behind ``Function.at``
MeshGeometry = fd.mesh.MeshGeometry


def is_installed(path: str) -> bool:
    """Return whether a file is a library's, and not the user's own."""
    return path.startswith(_LIBRARIES)


def is_taped(frame: FrameType | None) -> bool:
    """Return whether a frame is within a call of ``assemble`` that pyadjoint records.

    ``annotate_tape()`` cannot tell, since pyadjoint pauses within the call.
    """
    while frame and frame.f_globals.get("__name__") != "firedrake.adjoint_utils.assembly":
        frame = frame.f_back
    return bool(frame and frame.f_locals.get("annotate"))


def is_projector(given: Any) -> bool:
    """Return whether an object is a result of ``Projector``."""
    return isinstance(given, (Assigner, ProjectorBase))


def projection_form(source: Any, target: fd.Function) -> ufl.Form:
    """Return the right-hand side of a projection, which for a trial function is the mass form."""
    return BasicProjector(source, target).rhs_form


def is_view(val: Any) -> bool:
    """Return whether a Function that is made with ``val=`` shares those values."""
    return hasattr(val, "dat") or hasattr(val, "dat_version")


class Assembly(NamedTuple):
    """What one of Firedrake's assemblers was made for."""

    form: Any
    bcs: tuple
    options: dict  # of the form compiler
    is_diagonal: bool
    is_plain: bool  # it overwrites its tensor, and sets that to zero under the conditions


def assembly_of(assembler: Any) -> Assembly:
    """Return what an assembler assembles."""
    form, bcs = assembler._form, assembler._bcs
    lifts = len(form.arguments()) == 1 and bcs and not getattr(assembler, "_zero_bc_nodes", True)
    return Assembly(
        form,
        copies_of(bcs) if len(form.arguments()) == 1 else (),
        dict(assembler._form_compiler_params or {}),
        getattr(assembler, "_diagonal", False),
        not lifts and getattr(assembler, "_needs_zeroing", True),
    )


class ArrayAccess(NamedTuple):
    """A request for an array of values."""

    storage: int
    is_writable: bool
    frame: FrameType


class Listener(Protocol):
    """Hears of what the running function does. What Firedrake does within a call is left out."""

    def on_call(self, description: Any, run: Callable[[], Any]) -> Any:
        """Make a call by `run`, which gives the result or a new object, and return the result."""

    def on_array(self, access: ArrayAccess, values: Any) -> Any:
        """Return the values of a field or a Constant, for which some code asks."""

    def symbol_for(self, number: Any) -> Any:
        """Return what stands for a number in UFL. Return anything else as it is."""

    def applied(self, name: str, function: Callable[[Any], Any], number: Any) -> Any:
        """Return one of UFL's functions, whose class has a name, of a number or an expression."""


class _ThreadState(threading.local):
    listener: Any = None
    is_busy = False  # with describing a call, or with making it
    is_in_call = False  # with making it


_State = _ThreadState()


def present_listener() -> Any:
    """Return the listener that hears what this thread does now, if any does."""
    return None if _State.is_busy else _State.listener


@contextmanager
def _setting(**values: Any) -> Iterator[None]:
    before = {name: getattr(_State, name) for name in values}
    try:
        for name, value in values.items():
            setattr(_State, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(_State, name, value)


def unheard() -> Any:
    """Return a context in which the listener may itself call Firedrake."""
    return _setting(is_busy=True)


def heard() -> Any:
    """Return a context in which the listener acts as the function would."""
    return _setting(is_busy=False)


def _with_symbols(argument: Any) -> Any:
    if type(argument) in (list, tuple):
        return type(argument)(map(_with_symbols, argument))
    return _State.listener.symbol_for(argument)


def _heard_method(method: Callable, describe: Callable) -> Callable:
    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        if _State.is_busy or not _State.listener:  # a library may have kept the wrapper
            return method(self, *args, **kwargs)
        is_init = method.__name__ == "__init__"

        def run() -> Any:
            with _setting(is_in_call=True):
                result = method(self, *args, **kwargs)
            return self if is_init else result

        with unheard():
            own = {k: _with_symbols(v) for k, v in kwargs.items() if k not in _TAPE_KEYWORDS}
            if (description := describe(self, *_with_symbols(args), **own)) is not None:
                result = (
                    run() if description is QUIET else _State.listener.on_call(description, run)
                )
                return None if is_init else result
        return method(self, *args, **kwargs)

    return wrapper


def _asker(frame: Any) -> FrameType:
    """Return the frame that asks for an array, beyond those of a mixed array or a view."""
    while frame.f_globals.get("__package__") == "pyop2.types":
        if frame.f_code.co_name not in ("data", "data_ro", "data_wo", "<genexpr>"):
            break
        frame = frame.f_back
    return frame


def _heard_array(array: Any, is_writable: bool) -> property:
    def get(dat: Any) -> Any:
        if not (listener := present_listener()):
            return array.fget(dat)
        with unheard():
            access = ArrayAccess(id(dat), is_writable, _asker(sys._getframe(1)))
            return listener.on_array(access, array.fget(dat))

    return array.getter(get)


def _heard_literal(new: Any) -> staticmethod:
    """Every float that enters UFL passes through ``FloatValue.__new__``."""

    def wrapper(cls: type, value: Any) -> Any:
        is_heard = _State.listener and not _State.is_in_call
        symbol = _State.listener.symbol_for(value) if is_heard else value
        return new.__func__(cls, value) if symbol is value else symbol

    return staticmethod(wrapper)


def _heard_function(math_function: Callable) -> Callable:
    """UFL's ``sqrt`` and its kin return a float for a float, and must go on doing so."""

    def wrapper(operand: Any, cls: type) -> Any:
        if _State.is_in_call or not _State.listener:
            return math_function(operand, cls)
        function = functools.partial(math_function, cls=cls)
        return _State.listener.applied(cls.__name__, function, operand)

    return wrapper


@contextmanager
def listening(listener: Listener, methods: Mapping[type, Mapping[str, Callable]]) -> Iterator[None]:
    """Tell a listener of what the code within does.

    `methods` has, by class and name, a function of each method's arguments. That returns the
    description for the listener, `QUIET`, or None to have the calls within the method heard.
    """
    with ExitStack() as undo:

        def wrap(owner: Any, name: str, wrapped: Callable, *options: Any) -> None:
            undo.callback(setattr, owner, name, vars(owner)[name])
            setattr(owner, name, wrapped(vars(owner)[name], *options))

        undo.enter_context(_setting(listener=listener, is_busy=False, is_in_call=False))
        for kind, describers in methods.items():
            for name in describers.keys() & vars(kind):  # some need an optional package
                wrap(kind, name, _heard_method, describers[name])
        for kind in (AbstractDat, SetFreeDataCarrier):
            wrap(kind, "data", _heard_array, True)
            wrap(kind, "data_ro", _heard_array, False)
        wrap(ufl.classes.FloatValue, "__new__", _heard_literal)
        wrap(ufl.operators, "_mathfunction", _heard_function)
        yield
