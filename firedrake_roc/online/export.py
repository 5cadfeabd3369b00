"""Write a model as plain C, with a Python module that needs only NumPy."""

import inspect
import keyword
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from string import Template
from types import ModuleType
from typing import Any

import numpy as np

from firedrake_roc.online import adjoint, steps
from firedrake_roc.online.compiler import Kernels, driver_source
from firedrake_roc.online.data import ModelData
from firedrake_roc.online.engine import Engine
from firedrake_roc.ranges import tables

_TEMPLATES = Path(__file__).parent / "templates"


def _c_strings(names: tuple[str, ...]) -> str:
    """Escape every byte but letters and digits, so that no name can end its literal."""

    def escape(byte: int) -> str:
        return chr(byte) if re.fullmatch(rb"\w", bytes([byte])) else f"\\{byte:03o}"

    encoded = (name.encode(errors="backslashreplace") for name in names)
    return "".join(f'"{"".join(map(escape, name))}", ' for name in encoded)


def c_numbers(values: np.ndarray) -> str:
    """Return the entries of an array's initialiser."""
    words = [repr(v).replace("inf", "INFINITY").replace("nan", "NAN") for v in values.tolist()]
    return ",\n".join(", ".join(words[i : i + 8]) for i in range(0, len(words), 8))


def _after_imports(module: ModuleType) -> str:
    return inspect.getsource(module).split("import numpy as np\n")[1].strip()


def _template(name: str) -> str:
    return (_TEMPLATES / name).read_text()


def filled(template: str, values: dict) -> str:
    """Return a template with its values put in."""
    return Template(_template(template)).substitute(values)


def replace_file(path: Path, write: Callable[[Path], Any]) -> None:
    """Write a file whole or not at all. Every rank may export to the same place at once."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{os.urandom(8).hex()}")
    try:
        write(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _values(data: ModelData, engine: Engine, name: str) -> dict[str, Any]:
    """Return what the templates need to know of a model."""
    space, inputs, layout = data.space.parameters, data.space.inputs, engine.layout
    factors = layout.output_factors
    return {
        "name": name,
        "NAME": name.upper(),
        "parameters": layout.parameters,
        "size": layout.size,
        "fields": layout.fields,
        "outputs": len(layout.output_names),
        "c_parameter_names": _c_strings(space.labels),
        "c_output_names": _c_strings(layout.output_names),
        "parameter_shapes": ascii(space.named_shapes),
        "inputs": inputs.dimension,
        "c_input_names": _c_strings(inputs.labels),
        "input_shapes": ascii(inputs.named_shapes),
        "limits": ascii((layout.steps, data.plan.ending, data.plan.prepared)),
        "carries": layout.carries,
        "identity": ascii(layout.identity.hex()),
        "growing": ascii(data.growing),
        "output_shapes": ascii(data.output_shapes),
        "centres": len(factors.centres),
        "c_axes": c_numbers(
            np.append(np.column_stack([space.log, space.origin, space.stretch]), 0)
        ),
        "c_output_factors": c_numbers(np.append(np.hstack([factors.centres, factors.factors]), 0)),
        "slots": layout.slots,
        "coefficients": layout.state,
        "bases": layout.bases,
        "steps": layout.steps,
        "ints": c_numbers(engine.ints),
        "reals": c_numbers(engine.reals),
    }


def _kind(engine: Engine) -> str:
    return "loop" if engine.layout.steps else "steady"


def _source(kernels: Kernels, kind: str, values: dict[str, Any]) -> str:
    """Return a model's C, in which no identifier of the solver clashes with a public one.

    A model that is named ``write`` has the type ``write_state``, and the solver has a function of
    that name. The solver's then gets a trailing underscore.
    """
    template = _template("model.c.in") + _template(f"{kind}.c.in")
    patterns = re.findall(r"\$\{name\}\w+", template + _template(f"{kind}.h.in"), re.IGNORECASE)
    public = "|".join({Template(pattern).substitute(values) for pattern in patterns})
    without_clashes = partial(re.sub, rf"\b({public})\b", r"\1_")
    functions = kernels.sources.preamble + kernels.sources.kernels + kernels.pullback_source
    return Template(without_clashes(template)).substitute(
        values, kernels=without_clashes(functions), driver=without_clashes(driver_source())
    )


def private_source(data: ModelData, kernels: Kernels, engine: Engine, name: str) -> str:
    """Return a model's C for use within one file: it needs no header, and exports no symbol."""
    values, kind = _values(data, engine, name), _kind(engine)
    declarations = re.findall(r"^(?:#define|typedef) .*", filled(f"{kind}.h.in", values), re.M)
    values |= {"interface": "\n".join(declarations), "linkage": "ROC_API "}
    return _source(kernels, kind, values)


def write_export(
    data: ModelData, kernels: Kernels, engine: Engine, directory: str | os.PathLike, name: str
) -> None:
    """Write ``<name>.c``, ``<name>.h`` and ``<name>.py`` to `directory`."""
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or keyword.iskeyword(name) or name == "roc":
        raise ValueError(
            f"Cannot export under the name {name!r}. Use letters, digits and underscores, "
            "starting with a letter, and neither 'roc' nor a Python keyword."
        )
    values, kind = _values(data, engine, name), _kind(engine)
    readers = "\n\n\n".join(map(_after_imports, (tables, steps, adjoint)))
    files = {
        "c": _source(kernels, kind, values | {"interface": f'#include "{name}.h"', "linkage": ""}),
        "h": filled(f"{kind}.h.in", values),
        "py": filled("model.py.in", values | {"readers": readers}),
    }
    for suffix, text in files.items():
        replace_file(Path(directory, f"{name}.{suffix}"), partial(Path.write_text, data=text))
