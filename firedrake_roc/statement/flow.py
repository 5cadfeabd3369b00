"""Which of a loop's Functions are its state, and which are only increments on the way."""

from typing import TYPE_CHECKING, Any

from firedrake_roc.backend.arrays import storage_of
from firedrake_roc.statement.lines import Combine

if TYPE_CHECKING:
    from firedrake_roc.statement.script import Script


def slots_read(script: "Script", expressions: list) -> set[int]:
    """Return the slots that some forms or expressions read."""
    found = [item for e in expressions for item in script.derived.data_of(e)]
    parts = [part for item in found if script.layout.holds(item) for part in item.subfunctions]
    return set(script.layout.slots_of(parts))


def slots_written(script: "Script", line: Any) -> tuple[int, ...]:
    """Return the slots that a line changes."""
    if isinstance(line, int):
        return script.layout.slots_of(script.problems[line].parts)
    return script.layout.slots_of(line.target) if isinstance(line, Combine) else ()


def watched_slots(script: "Script") -> tuple[bool, ...]:
    """Return, for each slot, whether its error counts.

    A stage or an increment has its own scale and a far larger relative error, and matters only
    through the sum that it enters.
    """
    layout, loop = script.layout, script.loop
    assert loop is not None
    carried: set[int] = set()
    written: set[int] = set()
    solved: set[int] = set()
    summed: set[int] = set()
    copies: list[tuple[set[int], set[int]]] = []
    for line in script.lines:
        targets, sources = set(slots_written(script, line)), set()
        if isinstance(line, int):
            sources = slots_read(script, script.problems[line].expressions) - targets
            solved |= targets
        elif isinstance(line, Combine):
            sources = set(layout.slots_of(part for _, parts in line.terms for part in parts))
            if line.is_copy:
                copies.append((targets, sources))
            else:
                summed |= sources
        carried |= sources - written
        written |= targets
    carried &= written
    if not carried and not script.clocks:
        raise ValueError(
            "Each pass of this loop gives the same, since what its solvers read is never assigned. "
            "Add the entries that carry the state on, such as (u_old, u)."
        )
    hidden = {k for k, slot in enumerate(layout.slots) if storage_of(slot.parts[0]) in loop.hidden}
    outputs = slots_read(script, [output.expression for output in script.outputs.values()])
    watched = carried | (outputs & written) | set(layout.slots_of(script.result.subfunctions))
    watched = (watched | (solved - summed)) - hidden
    for targets, sources in copies[::-1]:
        watched |= (sources - hidden) if targets & watched else set()
    covered = {field for k in watched for field in layout.slots[k].fields}
    return tuple(k in watched or not covered >= set(s.fields) for k, s in enumerate(layout.slots))
