"""Keep the ranks of a communicator in step, whatever goes wrong on one of them."""

import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    for rank, reported in enumerate(comm.allgather(failure and _portable(failure))):
        if reported is not None:
            raise failure if rank == comm.rank and failure is not None else reported


def same_everywhere(comm: MPI.Comm, what: str, compute: Callable[[], Any]) -> Any:
    """Return ``compute()``, having checked that each rank gets the same from its own input."""
    if comm.size == 1:
        return compute()
    with together(comm):
        value = compute()
    if not comm.allreduce(np.array_equal(value, comm.bcast(value)), MPI.LAND):
        raise ValueError(
            f"The ranks were given different values of {what}. Pass the same on every rank of "
            "the mesh; random numbers need a fixed seed."
        )
    return value


def reduced(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce a small array over the ranks, to the same bits on each."""
    local = np.array(local, dtype=float, order="C")
    if comm.size == 1:
        return local
    total = np.empty_like(local)
    comm.Reduce(local, total, op)
    comm.Bcast(total)
    return total


def shared_out(comm: MPI.Comm, count: int, compute: Callable[[slice], np.ndarray]) -> np.ndarray:
    """Return `count` rows on every rank, of which each computes a slice."""
    shares = comm.allgather(compute(slice(comm.rank, None, comm.size)))
    results = np.empty((count, *shares[0].shape[1:]))
    for rank, share in enumerate(shares):
        results[rank :: comm.size] = share
    return results


@contextmanager
def deferred_interrupt(comm: MPI.Comm) -> Iterator[Callable[[], bool]]:
    """Turn a first Ctrl-C into a request, and yield a collective test for one.

    An interrupt inside PETSc leaves its vectors locked, and reaches each rank at another line.
    """
    requests = []

    def request(*_: Any) -> None:
        requests.append(True)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, request)
    try:
        yield lambda: comm.allreduce(bool(requests), MPI.LOR)
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


_ANCHORED = MPI.Comm.Create_keyval()


def keep_alive(comm: MPI.Comm) -> None:
    """Keep one PETSc object on a communicator for good.

    Otherwise ranks that collect garbage at different times disagree on whether PETSc still has
    the communicator, and some wait in ``PetscFinalize`` for the others, for ever.
    """
    if comm.size > 1 and not comm.Get_attr(_ANCHORED):
        PETSc.Vec().create(comm).incRef()
        comm.Set_attr(_ANCHORED, True)
