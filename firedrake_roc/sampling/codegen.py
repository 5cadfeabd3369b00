"""The few lines of C that loop over entities and call TSFC's kernels."""

from dataclasses import dataclass, field
from typing import Any

from firedrake_roc.backend.kernels import OUTPUT, Argument, ElementKernel

_SIGNATURE = (
    "(int count, double *restrict out, const double *restrict state, "
    "const double *restrict fixed, const double *restrict symbols)"
)


@dataclass
class Inputs:
    """What a term reads on each entity, in order: the unknown's fields, or fixed data."""

    sources: list = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)

    @property
    def size(self) -> int:
        """The count of numbers for each entity."""
        return sum(self.sizes)

    def offset(self, source: Any, size: int) -> int:
        """Return where a source starts, having added it if it is new."""
        for k, known in enumerate(self.sources):
            if known is source:
                return sum(self.sizes[:k])
        self.sources.append(source)
        self.sizes.append(size)
        return self.size - size


class Program:
    """The C source of all the terms of a problem.

    Parameters
    ----------
    symbols
        The Constant that stands for the driver's ``symbols`` array.
    """

    def __init__(self, symbols: Any) -> None:
        self._symbols = symbols
        self._preambles = dict.fromkeys(["#include <math.h>", "#include <stdint.h>"])
        self._functions: list[str] = []
        self._table: list[list[str]] = [[]]  # term 0 is kept for the thetas

    def add(
        self,
        kernels: list[list[ElementKernel]],
        outputs: int,
        unknowns: list,
        number: int | None = None,
    ) -> tuple[int, Inputs, Inputs]:
        """Add a term, and return its number and the state and fixed data that it reads.

        Parameters
        ----------
        kernels
            Those of the value, of the Jacobian's blocks, and of the tangent.
        outputs
            The size of the value on one entity.
        unknowns
            For each field, the source that stands for it.
        number
            The term's number, if it is not the next.
        """
        state, fixed = Inputs(), Inputs()

        def place(argument: Argument) -> str:
            if argument.source is OUTPUT:
                return "result"
            if argument.source is self._symbols:
                return "symbols"
            if any(argument.source is unknown for unknown in unknowns):
                return f"state + {state.offset(argument.source, argument.size)}"
            start = fixed.offset(argument.source, argument.size)
            if argument.c_type == "double":
                return f"fixed + {start}"
            entries = ", ".join(f"fixed[{start + i}]" for i in range(argument.size))
            return f"(const {argument.c_type}[]){{{entries}}}"

        # All inputs must be known before the strides are.
        calls = [[(k, ", ".join(map(place, k.arguments))) for k in group] for group in kernels]
        widths = [k.arguments[0].size // outputs for k in kernels[1]]
        columns = [state.offset(unknowns[k.trial_field], w) for k, w in zip(kernels[1], widths)]
        names = []
        for kind, group in enumerate(calls):
            stride = outputs * (state.size if kind == 1 else 1)
            body = []
            for k, (kernel, arguments) in enumerate(group):
                size, target = kernel.arguments[0].size, "i"
                if kind == 1:
                    target = f"i / {widths[k]} * {state.size} + {columns[k]} + i % {widths[k]}"
                body.append(
                    f"    {{\n      double result[{size}] = {{0}};\n"
                    f"      {self._define(kernel)}({arguments});\n"
                    f"      for (int i = 0; i < {size}; i++) out[{target}] += result[i];\n    }}\n"
                )
            names.append(f"roc_loop_{len(self._functions)}")
            self._functions.append(
                f"static void {names[-1]}{_SIGNATURE}\n{{\n  for (; count--; out += {stride}, "
                f"state += {state.size}, fixed += {fixed.size}) {{\n{''.join(body)}  }}\n}}\n"
            )
        if number is None:
            number = len(self._table)
            self._table.append([])
        self._table[number] = names
        return number, state, fixed

    def _define(self, kernel: ElementKernel) -> str:
        name = f"roc_element_{len(self._functions)}"
        self._preambles |= dict.fromkeys(kernel.preambles)
        self._functions.append(kernel.code.replace("KERNEL", name))
        return name

    def source(self) -> str:
        """Return the whole translation unit."""
        rows = "".join(f"  {', '.join(names)},\n" for names in self._table)
        table = (
            "#ifdef ROC_EXPORT\nstatic\n#endif\n"
            f"void (*const roc_kernels[]){_SIGNATURE} = {{\n{rows}}};\n"
        )
        return "\n".join([*self._preambles, *self._functions, table])
