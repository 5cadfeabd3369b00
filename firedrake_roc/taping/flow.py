"""Which of the user's Functions a reduced solve reads and writes, and what bears on them."""

from typing import Any

import firedrake as fd

from firedrake_roc.backend.arrays import storage_of
from firedrake_roc.backend.views import is_coordinates, taped_whole
from firedrake_roc.operations.operation import variables_of
from firedrake_roc.operations.read import ReadReal
from firedrake_roc.program.flow import lines_among
from firedrake_roc.script.script import Script
from firedrake_roc.statement.expressions import among, once_each


def _on_tape(script: Script, items: list) -> list:
    """Return the whole Functions and Cofunctions behind some items, less the parameters."""
    parameters = {storage_of(item) for item in script.parameters if not among(item, script.inputs)}
    fields = (item for item in items if not isinstance(item, fd.Constant))
    others = (f for f in fields if not (is_coordinates(f) or storage_of(f) in parameters))
    return once_each(map(taped_whole, others))


def fixed_sources(script: Script) -> list:
    """Return the Functions and Cofunctions whose values the model has taken as they were."""
    items = list(script.data)
    if script.function:
        record, liveness = script.function.recorded.record, script.function.recorded.liveness
        used = record.named.union(*(line.reads for line in liveness.replayable)) & liveness.fixed
        items += [item for variable, item in record.watcher.outside.items() if variable in used]
    return _on_tape(script, items)


def starting_fields(script: Script) -> list:
    """Return those whose values count only at the start of a run."""
    items = list(script.inputs)
    if script.function:
        record, carried = script.function.recorded.record, script.function.recorded.liveness.carried
        items += [item for variable, item in record.watcher.outside.items() if variable in carried]
    elif script.loop:
        carried = script.loop.program.flow.read_at_start
        items += [item for item in script.loop.changed if storage_of(item) in carried]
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
    flow = script.program.flow
    symbols = variables_of([item for item in items if script.is_symbol(item)])
    values = (value for variable in symbols for value in flow.values_of(variable))
    found = flow.behind(values, through=lambda line: line.operation.sets_clock)
    if any(isinstance(flow.lines[number].operation, ReadReal) for number in lines_among(found)):
        return script.parameters
    variables = {value.variable for value in found}
    return [item for item in script.parameters if storage_of(item) in variables]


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
        read += script.reads([condition.value for condition in problem.conditions])
    return _behind(script, read)
