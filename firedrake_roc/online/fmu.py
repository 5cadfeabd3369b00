"""Write a model as a unit for co-simulation, by version 2.0 of the Functional Mock-up Interface."""

import hashlib
import numbers
import os
import re
import sys
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from firedrake_roc.online.compiler import Kernels, portable_library
from firedrake_roc.online.data import ModelData
from firedrake_roc.online.engine import Engine
from firedrake_roc.online.export import c_numbers, filled, private_source, replace_file

_PLATFORMS = {"linux": ("linux64", ".so"), "darwin": ("darwin64", ".dylib")}
# What XML cannot hold, or turns into a space.
_NO_TEXT = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class _Variable:
    name: str
    causality: str
    description: str
    start: float | None = None


def _variables(data: ModelData) -> list[_Variable]:
    """Return the variables, in the order of their value references."""
    space, (low, high), p = data.space, data.trained_range, data.space.parameters.dimension
    starts = [
        *space.from_unit(space.to_unit(data.trained_range).mean(axis=0))[:p],
        *data.plan.inputs,
    ]
    found = [
        _Variable(name, "parameter" if k < p else "input", f"trained from {a:g} to {b:g}", start)
        for k, (name, a, b, start) in enumerate(zip(space.labels, low, high, starts))
    ]
    found += [_Variable(name, "output", "an output") for name in data.output_names]
    found.append(_Variable("error_estimate", "output", "the fields' relative error, so far"))
    found += [
        _Variable(f"{name}.error_estimate", "output", "that output's error, so far")
        for name in data.output_names
    ]
    return found


def _description(data: ModelData, name: str, guid: str, step_size: float) -> bytes:
    variables, is_loop = _variables(data), bool(data.steps)
    names = [_NO_TEXT.sub(lambda found: ascii(found[0])[1:-1], each.name) for each in variables]
    if twice := [each for each, count in Counter(names).items() if count > 1 or not each]:
        raise ValueError(
            f"An FMU's variables need names of their own, and {twice[0]!r} is not one. Rename that "
            "parameter, input or output."
        )
    root = ElementTree.Element(
        "fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid,
        generationTool="firedrake_roc", variableNamingConvention="flat",
    )  # fmt: skip
    unit = ElementTree.SubElement(
        root, "CoSimulation", modelIdentifier=name,
        canHandleVariableCommunicationStepSize="false" if is_loop else "true",
        canGetAndSetFMUstate="true", canNotUseMemoryManagementFunctions="true",
    )  # fmt: skip
    ElementTree.SubElement(ElementTree.SubElement(unit, "SourceFiles"), "File", name=f"{name}.c")
    categories = ElementTree.SubElement(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        ElementTree.SubElement(categories, "Category", name=category)
    end = step_size * max(1, data.steps)
    ElementTree.SubElement(
        root, "DefaultExperiment", startTime="0", stopTime=repr(end), stepSize=repr(step_size)
    )
    listed = ElementTree.SubElement(root, "ModelVariables")
    kinds = {"parameter": "fixed" if is_loop else "tunable", "input": "continuous"}
    for k, (variable, text) in enumerate(zip(variables, names)):
        element = ElementTree.SubElement(
            listed, "ScalarVariable", name=text, valueReference=str(k),
            causality=variable.causality, variability=kinds.get(variable.causality, "continuous"),
            description=variable.description,
        )  # fmt: skip
        start = {} if variable.start is None else {"start": repr(float(variable.start))}
        ElementTree.SubElement(element, "Real", start)
    structure = ElementTree.SubElement(root, "ModelStructure")
    outputs = [str(k) for k, each in enumerate(variables, 1) if each.causality == "output"]
    # An input shows in the outputs only after the next pass.
    for tag, more in (
        ("Outputs", {"dependencies": ""} if is_loop else {}),
        ("InitialUnknowns", {}),
    ):
        group = ElementTree.SubElement(structure, tag)
        for index in outputs:
            ElementTree.SubElement(group, "Unknown", {"index": index} | more)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)


def write_fmu(
    data: ModelData, kernels: Kernels, engine: Engine, path: str | os.PathLike, step_size: object
) -> None:
    """Write the unit, with its source and this platform's binary."""
    step_size = 1.0 if step_size is None else step_size
    if not (isinstance(step_size, numbers.Real) and 0 < (step := float(step_size)) < np.inf):
        raise ValueError(f"step_size must be a positive number, not {step_size!r:.80}.")
    path, (platform, suffix) = Path(path), _PLATFORMS[sys.platform]
    name = re.sub(r"^(?![A-Za-z])", "model_", re.sub(r"\W", "_", path.stem, flags=re.ASCII))
    model = private_source(data, kernels, engine, "unit")
    guid = hashlib.sha256(f"{model}{step}".encode()).hexdigest()[:32]
    description = _description(data, name, guid, step)
    starts = [each.start for each in _variables(data) if each.start is not None]
    values = {"guid": guid, "step_size": repr(step), "starts": c_numbers(np.append(starts, 0))}
    flags = {"is_loop": int(data.steps > 0), "reads_the_time": int(data.plan.reads_the_time)}
    source = model + filled("fmu.c.in", values | flags)
    binary = portable_library(source)

    def write(scratch: Path) -> None:
        with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("modelDescription.xml", description)
            archive.writestr(f"sources/{name}.c", source)
            archive.writestr(f"binaries/{platform}/{name}{suffix}", binary)

    replace_file(path, write)
