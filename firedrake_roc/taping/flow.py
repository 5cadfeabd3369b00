"""Which of the user's Functions a reduced solve reads and writes, and what bears on them."""

from typing import Any

import firedrake as fd

from firedrake_roc.backend.arrays import storage_of, whole_storage_of
from firedrake_roc.backend.views import is_coordinates, taped_whole
from firedrake_roc.statement.expressions import among, data_of, once_each
from firedrake_roc.statement.lines import Read, SetClock, read_by, written_by
from firedrake_roc.statement.loop import Loop
from firedrake_roc.statement.script import Script


def _carried(loop: Loop) -> list:
    """Return the fields whose values a `TimeLoop` reads before it has written them."""
    steps = [(data_of(value), target.subfunctions) for target, value in loop.initial]
    steps += [(read_by(line), written_by(line)) for line in loop.lines]
    unwritten, found = set(loop.start), []
    for read, written in steps:
        found += [p for item in read for p in item.subfunctions if whole_storage_of(p) in unwritten]
        unwritten -= set(map(storage_of, written))
    return found


def _on_tape(script: Script, items: list) -> list:
    """Return the whole Functions and Cofunctions behind some items, less the parameters."""
    parameters = {storage_of(item) for item in script.parameters if not among(item, script.inputs)}
    fields = (item for item in items if not isinstance(item, fd.Constant))
    others = (f for f in fields if not (is_coordinates(f) or storage_of(f) in parameters))
    return once_each(map(taped_whole, others))


def fixed_sources(script: Script) -> list:
    """Return the Functions and Cofunctions whose values the model has taken as they were."""
    items = list(script.data)
    if simulation := script.simulation:
        outside = simulation.roles.record.recorder.outside
        items += [item for name, item in outside.items() if name in simulation.roles.fixed]
    return _on_tape(script, items)


def starting_fields(script: Script) -> list:
    """Return those whose values count only at the start of a run."""
    items = list(script.inputs)
    if simulation := script.simulation:
        recorder = simulation.roles.record.recorder
        items += [item for name, item in recorder.outside.items() if name in recorder.carried]
    elif script.loop:
        items += _carried(script.loop)
    elif script.problems[0].previous is not None:
        items.append(script.result)
    return _on_tape(script, items)


def results(script: Script, fields: list) -> list[fd.Function]:
    """Return the Functions that hold some written fields: whole ones, or else those fields."""
    hidden = script.loop.hidden if script.loop else {}
    fields = [f for f in fields if isinstance(f, fd.Function) and storage_of(f) not in hidden]
    written, found = set(map(storage_of, fields)), []
    for whole in once_each(map(taped_whole, fields)):
        parts = [part for part in whole.subfunctions if storage_of(part) in written]
        found += [whole] if len(parts) == len(whole.subfunctions) else parts
    return found + [script.mesh.coordinates] * bool(script.shape)


def _behind(script: Script, items: list) -> list:
    """Return the parameters that some symbols follow from, through the lines that set clocks."""
    found = once_each(items)
    for item in found:
        for line in (n for n in script.lines if isinstance(n, (SetClock, Read))):
            if line.target is item:
                more = script.parameters if isinstance(line, Read) else read_by(line)
                found += [each for each in more if not among(each, found)]
    return [item for item in found if script.is_parameter(item)]


def bearing_on(script: Script, part: Any, own: Any) -> list:
    """Return the parameters that change a result otherwise than through the coefficients.

    `own` is what stands for the result's field `part` in the script, if anything does.
    """
    read = script.derived.data_of(script.shape.expression) if script.shape else []
    if is_coordinates(part):
        return _behind(script, read)
    if not script.layout.holds(own):
        return script.parameters
    field, problems = script.layout.place(own)[1], script.problems[script.first :]
    for problem in (p for p in problems if field in (script.layout.place(f)[1] for f in p.parts)):
        read += [item for c in problem.conditions for item in script.derived.data_of(c.value)]
    return _behind(script, read)
