"""The conventions under which earlier releases laid out a script. docs/file-format.md lists them.

A model keeps those for good, also when it is trained further and saved again.
"""

from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from firedrake_roc.online.course import has_opening, numbered
from firedrake_roc.program.conventions import PRESENT, Conventions
from firedrake_roc.recording.lines import RecordedLine
from firedrake_roc.recording.storage import Doubles

Passes = list[list[RecordedLine]]


def _with_switches(passes: Passes, doubles: Doubles) -> Passes:
    """Let a Constant that gets plain numbers in some passes get them in all, as version 3 did."""
    keys = [tuple((n.pattern.key, n.operands, n.literals) for n in lines) for lines in passes]
    if has_opening(numbered(keys)):
        return passes
    every = [line for lines in passes for line in lines]
    computed = {line.target for line in every if not line.is_plain}
    switches = {line.target: line for line in every if line.target not in computed}
    starts = {target: doubles.start_of(line.writes[0]) for target, line in switches.items()}
    held = {t: np.zeros(len(switches[t].numbers)) if s is None else s for t, s in starts.items()}
    held |= {line.target: line.numbers for line in passes[0] if line.target in switches}
    # A place is a switch, and the number of other lines that come before it in its pass.
    found = []
    for lines in passes[1:]:
        counts = accumulate(line.target not in switches for line in lines)
        found.append({(k, n.target): n for k, n in zip(counts, lines) if n.target in switches})
    places = {place: line for each in found for place, line in each.items()}
    filled = [[replace(line, is_ours=line.target in switches) for line in passes[0]]]
    for step, own in enumerate(found, 1):
        lines = [line for line in passes[step] if line.target not in switches]
        for added, ((count, target), like) in enumerate(
            sorted(places.items(), key=lambda p: p[0][0])
        ):
            kept = replace(
                like, number=-1, step=step, numbers=tuple(np.ravel(held[target]).tolist())
            )
            line = own.get((count, target), kept)
            held[target] = line.numbers
            lines.insert(count + added, replace(line, is_ours=True))
        filled.append(lines)
    return filled


def conventions_of(description: dict[str, Any]) -> Conventions:
    """Return those of a file, from its description in the present format."""
    if ways := description.get("ways"):
        witnesses = tuple(tuple(map(tuple, each)) for each in ways)
        return Conventions(ways=witnesses, run_length=description["loop"][0])
    if not (origin := description["origin"]):
        return PRESENT
    conventions = Conventions(
        shares_operations=False,
        align_passes=_with_switches,
        run_length=description["loop"][0],
        origin=origin,
    )
    if origin["version"] > 2:
        return conventions
    return replace(
        conventions,
        keeps_dense_output=False,
        starts_stages_as_held=False,
        least_slots=origin["slots"],
        counts_single_fields=False,
        probes_switches=False,
    )
