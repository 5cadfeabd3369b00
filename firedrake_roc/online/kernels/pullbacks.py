"""The C that takes weights on a term's results back to its state and its symbols."""

from collections.abc import Callable
from dataclasses import dataclass

from firedrake_roc.online.kernels import lanes
from firedrake_roc.online.kernels.reverse import BAR, PREAMBLE, reversed_kernel

_SIGNATURE = (
    "(int count, const double *weights, const double *states, const double *data,\n"
    "  const double *shared, double *bar_states, double *bar_shared)"
)
_SCALAR = """
{{
  for (; count--; weights += {out}, states += {state}, data += {fixed}, bar_states += {state}) {{
    const double *seeds = weights, *state = states, *fixed = data, *symbols = shared;
    double *bar_state = bar_states, *bar_symbols = bar_shared;
    (void)seeds, (void)state, (void)fixed, (void)symbols, (void)bar_state, (void)bar_symbols;
{body}  }}
}}
"""
# The driver pads the weights with zeros, so that idle lanes add nothing.
_WIDE = """
{{
  lanes state[{state} + 1], fixed[{fixed} + 1], symbols[{symbols} + 1], seeds[{out}];
  lanes bar_symbols[{symbols} + 1] = {{0}};
  to_lanes(1, {symbols}, shared, symbols);
  for (; count > 0; count -= 4, weights += 4 * {out}, states += 4 * {state}, data += 4 * {fixed},
       bar_states += 4 * {state}) {{
    lanes bar_state[{state} + 1] = {{0}};
    to_lanes(4, {out}, weights, seeds);
    to_lanes(count, {state}, states, state);
    to_lanes(count, {fixed}, data, fixed);
{body}    add_lanes(count, {state}, bar_state, bar_states);
  }}
  for (int i = 0; i < {symbols}; i++)
    for (int k = 0; k < 4; k++) bar_shared[i] += bar_symbols[i][k];
}}
"""


@dataclass(frozen=True)
class Call:
    """A kernel's C, and the places of its arguments. The first is the result's."""

    code: str
    places: tuple[str, ...]
    results: range  # its share of the term's

    @property
    def varying(self) -> list[int]:
        """The positions of the arguments that follow from the state or the symbols."""
        arrays = ("state", "symbols", "derived")
        return [k for k, place in enumerate(self.places) if k and place.startswith(arrays)]


@dataclass(frozen=True)
class Chain:
    """The calls that give a term's value on one entity. It holds text alone, and no Function.

    Attributes
    ----------
    derived, derivations, sums
        The sizes of the arrays that are computed on the way, the calls that fill those, and the
        calls that each add to the term's value.
    sizes
        Those of ``out``, ``state``, ``fixed`` and ``symbols``.
    """

    derived: dict[str, int]
    derivations: list[Call]
    sums: list[Call]
    sizes: dict[str, int]
    is_wide: bool


def _loop(chain: Chain, define: Callable[[str], str]) -> str:
    real = "lanes" if chain.is_wide else "double"
    # One kernel of Constants gives the weights theta of all outputs.
    is_shared = not (chain.sizes["state"] or chain.sizes["fixed"])

    def named(code: str) -> str:
        return define(lanes.widened(code) if chain.is_wide else code)

    def back(call: Call) -> str:
        bars = [BAR + call.places[k] for k in call.varying]
        arguments = ", ".join([BAR + call.places[0], *call.places[1:], *bars])
        if not bars:
            return ""
        return f"{named(reversed_kernel(call.code, call.varying, is_shared))}({arguments});"

    lines = [f"{real} {n}[{k}] = {{0}}, {BAR}{n}[{k}] = {{0}};" for n, k in chain.derived.items()]
    lines += [f"{named(call.code)}({', '.join(call.places)});" for call in chain.derivations]
    for call in (call for call in chain.sums if call.varying):
        seeds = f"__builtin_memcpy(bar_result, seeds + {call.results.start}, sizeof bar_result);"
        lines.append(f"{{ {real} bar_result[{len(call.results)}]; {seeds} {back(call)} }}")
    lines += [back(call) for call in reversed(chain.derivations)]
    body = "".join(f"    {line}\n" for line in lines)
    return (_WIDE if chain.is_wide else _SCALAR).format(**chain.sizes, body=body)


def pullback_source(chains: tuple[Chain | None, ...]) -> str:
    """Return C that defines the table ``roc_pullbacks``. It needs the kernels' preambles.

    An entry is null if its term is stored, or holds something that cannot be differentiated.
    """
    names: dict[str, str] = {}

    def define(code: str) -> str:
        return names.setdefault(code, f"roc_reverse_{len(names)}")

    table = []
    for chain in chains:
        try:
            table.append(chain and define(f"static void KERNEL{_SIGNATURE}{_loop(chain, define)}"))
        except NotImplementedError:
            table.append(None)
    functions = [code.replace("KERNEL", name) for code, name in names.items()]
    entries = ", ".join(name or "0" for name in table)
    definition = f"void (*const roc_pullbacks[]){_SIGNATURE} = {{{entries}}};\n"
    return "\n".join([PREAMBLE, *functions, "#ifdef ROC_EXPORT\nstatic\n#endif", definition])
