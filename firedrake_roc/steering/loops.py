"""Tell from the stacks of two calls whether they are in different passes of an outermost loop."""

import dis
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

Stack = tuple[tuple[CodeType, int], ...]  # from the outermost frame, each with its offset


@lru_cache(1024)
def _loops_in(code: CodeType) -> list[range]:
    """Return the offsets that each loop spans, from the jumps back. An outer one comes first."""
    ends: dict[int, int] = {}
    for each in dis.get_instructions(code):
        if "JUMP_BACKWARD" in each.opname:
            ends[each.argval] = each.offset
    return sorted((range(start, end + 1) for start, end in ends.items()), key=len, reverse=True)


class Loop(NamedTuple):
    """A loop in the source, with the calls that lead to it."""

    callers: Stack
    code: CodeType
    span: range


def outermost_loop(stack: Stack) -> Loop | None:
    """Return the outermost loop that a call is within, if any."""
    for depth, (code, offset) in enumerate(stack):
        for span in _loops_in(code):
            if offset in span:
                return Loop(stack[:depth], code, span)
    return None


def begins_a_pass(loop: Loop, before: Stack, now: Stack) -> bool:
    """Return whether two calls within a loop are in different passes, and not of an inner loop."""
    for depth in range(len(loop.callers), min(len(before), len(now))):
        (code, then), (other, offset) = before[depth], now[depth]
        if code is not other or offset > then:
            return False
        inner = (s for s in _loops_in(code) if depth > len(loop.callers) or s != loop.span)
        if any(then in span and offset in span for span in inner):
            return False
        if offset < then:
            return True
    return len(before) == len(now)
