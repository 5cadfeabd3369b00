"""Reverse-mode differentiation of a kernel, by transforming its source.

In TSFC's loops, an iteration hands nothing to the next but the terms of sums. So a loop's adjoint
is a loop that computes an iteration's own values again and then goes back through them: it needs
no tape, and its cost does not grow with the number of values that it is differentiated by.
"""

from collections import Counter

from firedrake_roc.online.kernels.statements import Assignment, Reading, Scope, names_in

BAR = "bar_"  # before a name: the derivative of the weighted result with respect to it
PREAMBLE = """
static inline double roc_finite(double x) { return isfinite(x) ? x : 0; }
static inline double roc_step(double x) { return x > 0; }
static inline double roc_weighted(double weight, double x) { return weight != 0 ? weight * x : 0; }
"""


def _uses(scope: Scope) -> Counter[str]:
    lines = scope.assignments()
    return Counter(name for line in lines for name in {line.name} | names_in(line.value.text))


def _forward(scope: Scope, needed: set[str], own: set[str]) -> list[str]:
    """Return the lines that compute what is needed of the `own` variables. It adds their needs."""
    lines: list[str] = []
    for each in reversed(scope.body):
        if isinstance(each, Scope):
            inner = _forward(each, needed, own)
            lines += ["}", *inner[::-1], each.opening] if inner else []
        elif each.name in needed and each.name in own:
            lines.append(f"{each.place} = {f'{each.place} + ' * each.adds}{each.value.text};")
            needed |= names_in(each.value.text)
    return lines[::-1]


def _pulled_back(line: Assignment, needed: set[str], is_guarded: bool) -> list[str]:
    bar, lines = BAR + line.place, []
    for place, factor in line.value.partials:
        needed |= names_in(factor) | names_in(place.partition("[")[2])
        product = f"roc_weighted({bar}, {factor})" if is_guarded else f"{bar} * ({factor})"
        lines.append(f"{BAR}{place} = {BAR}{place} + {product};")
    return lines + [f"{bar} = 0.0;"] * (not line.adds)


def reversed_kernel(code: str, varying: list[int], may_lack_weights: bool) -> str:
    """Return a kernel's adjoint.

    Its first argument holds a weight for each result, and may be overwritten. Then come the
    kernel's other arguments, and for those at the `varying` positions the arrays to which the
    derivatives are added.

    A value without weight may have an infinite slope, which must then not count. That can happen in
    a branch that is not taken, and anywhere if some of the results `may_lack_weights`.
    """
    kernel = Reading(code, varying)
    everywhere = _uses(kernel.top)
    is_guarded = may_lack_weights or any(switch in code for switch in ("?", "fmin(", "fmax("))

    def backward(scope: Scope) -> tuple[list[str], set[str]]:
        """Return a scope's adjoint, and the values that it needs from outside."""
        lines, needed = list[str](), set[str]()
        for each in reversed(scope.body):
            if isinstance(each, Scope):
                inner, outside = backward(each)
                lines += [each.opening, *inner, "}"] if inner else []
                needed |= outside
            elif each.name in kernel.active:
                lines += _pulled_back(each, needed, is_guarded)
        own = {name for name, count in _uses(scope).items() if count == everywhere[name]}
        return _forward(scope, needed, own) + lines, needed - own

    body = "\n".join(backward(kernel.top)[0])
    used, (result, *names) = names_in(body), kernel.arguments
    lines = [text for name, text in kernel.declarations.items() if name in used]
    for name, extent in kernel.extents.items():
        if (bar := BAR + name) in used:
            lines += [f"double {bar}{extent};", f"__builtin_memset(&{bar}, 0, sizeof {bar});"]
    arguments = [f"double *{BAR}{result}", *(kernel.arguments[name] for name in names)]
    arguments += [f"double *{BAR}{names[k - 1]}" for k in varying]
    return "\n".join([f"static void KERNEL({', '.join(arguments)})", "{", *lines, body, "}\n"])
