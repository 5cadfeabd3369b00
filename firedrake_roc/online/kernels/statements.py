"""Read a kernel's C as loops of assignments, each with its partial derivatives."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pycparser import CParser, c_ast
from pycparser.c_generator import CGenerator

_TYPES = "typedef int bool, int8_t, int32_t, int64_t, uint32_t;"
_DECLARATION = re.compile(r"^  (?:static )?(\w+) (?:const )?(\w+)(\[[^\]]*\])?(?: = .*)?;$", re.M)
_NAME = re.compile(r"\b[A-Za-z_]\w*")
_plain = CGenerator().visit


def _power(y: str, a: str, b: str) -> list[str]:
    if re.fullmatch(r"[234](\.0)?", b):
        return [" * ".join([f"{float(b)}", *[a] * (int(b[0]) - 1)]), ""]
    return [f"roc_finite({b} * pow({a}, {b} - 1.0))", f"roc_finite({y} * log({a}))"]


def _bessel(name: str) -> Callable[..., list[str]]:
    return lambda y, n, a: ["", f"0.5 * ({name}({n} - 1, {a}) - {name}({n} + 1, {a}))"]


# The partial derivatives of y = f(a, b). Kinks take the side that UFL takes. The root of a field
# that is at rest has the slope 0, as its differences have.
_DERIVATIVES: dict[str, Callable[..., list[str]]] = {
    "exp": lambda y, a: [y],
    "log": lambda y, a: [f"1.0 / {a}"],
    "sqrt": lambda y, a: [f"roc_finite(0.5 / {y})"],
    "sin": lambda y, a: [f"cos({a})"],
    "cos": lambda y, a: [f"-sin({a})"],
    "tan": lambda y, a: [f"1.0 + {y} * {y}"],
    "sinh": lambda y, a: [f"cosh({a})"],
    "cosh": lambda y, a: [f"sinh({a})"],
    "tanh": lambda y, a: [f"1.0 - {y} * {y}"],
    "asin": lambda y, a: [f"1.0 / sqrt(1.0 - {a} * {a})"],
    "acos": lambda y, a: [f"-1.0 / sqrt(1.0 - {a} * {a})"],
    "atan": lambda y, a: [f"1.0 / (1.0 + {a} * {a})"],
    "atan2": lambda y, a, b: [f"{top} / ({a} * {a} + {b} * {b})" for top in (b, f"-{a}")],
    "erf": lambda y, a: [f"1.1283791670955126 * exp(-{a} * {a})"],
    "fabs": lambda y, a: [f"roc_step({a}) - roc_step(-{a})"],
    "fmax": lambda y, a, b: [f"roc_step({a} - {b})", f"1.0 - roc_step({a} - {b})"],
    "fmin": lambda y, a, b: [f"roc_step({b} - {a})", f"1.0 - roc_step({b} - {a})"],
    "pow": _power,
    "jn": _bessel("jn"),
    "yn": _bessel("yn"),
    "j0": lambda y, a: [f"-j1({a})"],
    "y0": lambda y, a: [f"-y1({a})"],
    "j1": lambda y, a: _bessel("jn")(y, 1, a)[1:],
    "y1": lambda y, a: _bessel("yn")(y, 1, a)[1:],
}


def names_in(text: str) -> set[str]:
    """Return the identifiers in some C."""
    return set(_NAME.findall(text))


class Value(NamedTuple):
    """An expression, with its derivative by each place that it reads and that varies."""

    text: str
    partials: list[tuple[str, str]]
    is_atom: bool = False


@dataclass(frozen=True)
class Assignment:
    """``place = value``, or ``place += value`` if it `adds`."""

    place: str
    value: Value
    adds: bool = False

    @property
    def name(self) -> str:
        """The variable that is written."""
        return self.place.partition("[")[0]


@dataclass(frozen=True)
class Scope:
    """A loop or a block. Its opening ends with a brace, or with the constants after that."""

    opening: str
    body: list["Assignment | Scope"] = field(default_factory=list)

    def assignments(self) -> Iterator[Assignment]:
        """Yield those at all depths."""
        for each in self.body:
            yield from each.assignments() if isinstance(each, Scope) else [each]


class Reading:
    """A kernel in which no nonlinear operation has a compound operand.

    Parameters
    ----------
    code, varying
        A function from TSFC, and the positions of its arguments that vary.

    Attributes
    ----------
    arguments, declarations
        The text of each argument and each local variable, by name.
    extents
        The brackets of each local variable that is a real number or an array of those.
    active
        The names whose values vary.

    Raises
    ------
    NotImplementedError
        If it holds a kind of statement or a function that is not known here.
    """

    def __init__(self, code: str, varying: list[int]) -> None:
        head, body = re.sub(r"^#.*", "", code, flags=re.M).split("{", 1)
        texts = head[head.index("KERNEL(") + 7 : head.rindex(")")].split(", ")
        self.arguments = {_NAME.findall(text)[-1]: text for text in texts}
        self.active = {list(self.arguments)[k] for k in varying}
        found = list(_DECLARATION.finditer(body))
        self.declarations = {match[2]: match[0].strip() for match in found}
        self.extents = {match[2]: match[3] or "" for match in found if match[1] == "double"}
        self._integers = self.declarations.keys() - self.extents.keys()
        # The tables are most of the text, and need no parsing.
        tree = CParser().parse(f"{_TYPES} void f() {{{_DECLARATION.sub('', body)}")
        self.top = self._scope("", tree.ext[-1].body)

    def _scope(self, head: str, node: Any) -> Scope:
        items = (node.block_items or []) if isinstance(node, c_ast.Compound) else [node]
        constants = "".join(f" {_plain(n)};" for n in items if isinstance(n, c_ast.Decl))
        scope = Scope(f"{head}{{{constants}")
        for item in items:
            if isinstance(item, c_ast.For):
                parts = "; ".join(map(_plain, (item.init, item.cond, item.next)))
                scope.body.append(self._scope(f"for ({parts}) ", item.stmt))
            elif isinstance(item, c_ast.Compound):
                scope.body.append(self._scope("", item))
            elif isinstance(item, c_ast.Assignment) and item.op == "=":
                self._assign(item, scope.body)
            elif not isinstance(item, (c_ast.Decl, c_ast.EmptyStatement)):
                raise NotImplementedError(_plain(item))
        return scope

    def _assign(self, node: Any, body: list) -> None:
        place, terms = _plain(node.lvalue), self._terms(node.rvalue)
        first = terms[0][1]
        adds = len(terms) > 1 and isinstance(first, type(node.lvalue)) and _plain(first) == place
        line = Assignment(place, self._sum(terms[adds:], body), adds)
        if line.value.partials and line.name not in self._integers:
            self.active.add(line.name)
        body.append(line)

    @staticmethod
    def _terms(node: Any) -> list[tuple[str, Any]]:
        """Return a sum's signs and terms, without recursion: there may be thousands."""
        terms = []
        while isinstance(node, c_ast.BinaryOp) and node.op in ("+", "-"):
            terms.append((node.op, node.right))
            node = node.left
        return [("+", node), *terms[::-1]]

    def _sum(self, terms: list[tuple[str, Any]], body: list) -> Value:
        values = [(sign, self._value(node, body)) for sign, node in terms]
        text = " ".join(f"{sign} {value.text}" for sign, value in values).removeprefix("+ ")
        partials = [
            (place, factor if sign == "+" else f"-({factor})")
            for sign, value in values
            for place, factor in value.partials
        ]
        return Value(f"({text})", partials)

    def _new_variable(self) -> str:
        name = f"s_{len(self.declarations)}"
        self.declarations[name], self.extents[name] = f"double {name};", ""
        return name

    def _stored(self, name: str, value: Value, body: list) -> Value:
        body.append(Assignment(name, value))
        if value.partials:
            self.active.add(name)
        return Value(name, [(name, "1.0")] * bool(value.partials), True)

    def _atoms(self, nodes: list, body: list) -> tuple[list[Value], bool]:
        """Return some operands, and whether any varies. If so, each has a name."""
        values = [self._value(node, body) for node in nodes]
        if not any(value.partials for value in values):
            return values, False
        return [
            v if v.is_atom else self._stored(self._new_variable(), v, body) for v in values
        ], True

    @staticmethod
    def _chained(text: str, operands: list[Value], factors: list[str]) -> Value:
        return Value(text, [(o.text, f) for o, f in zip(operands, factors) if o.partials])

    def _value(self, node: Any, body: list) -> Value:
        if isinstance(node, (c_ast.ID, c_ast.ArrayRef, c_ast.Constant)):
            text = _plain(node)
            return Value(text, [(text, "1.0")] * (text.partition("[")[0] in self.active), True)
        if isinstance(node, c_ast.Cast):
            value = self._value(node.expr, body)
            return (
                value if value.partials else Value(f"({_plain(node.to_type)}) ({value.text})", [])
            )
        if isinstance(node, c_ast.UnaryOp) and node.op == "-":
            value = self._sum([("-", node.expr)], body)
            return value._replace(is_atom=isinstance(node.expr, c_ast.Constant))
        if isinstance(node, c_ast.BinaryOp) and node.op in ("+", "-"):
            return self._sum(self._terms(node), body)
        if isinstance(node, c_ast.BinaryOp) and node.op in ("*", "/"):
            operands, _ = self._atoms([node.left, node.right], body)
            a, b = (operand.text for operand in operands)
            factors = [b, a] if node.op == "*" else [f"1.0 / {b}", f"-{a} / {b} / {b}"]
            return self._chained(f"({a} {node.op} {b})", operands, factors)
        if isinstance(node, c_ast.TernaryOp):
            test = self._value(node.cond, body).text
            operands, _ = self._atoms([node.iftrue, node.iffalse], body)
            text = f"({test} ? {operands[0].text} : {operands[1].text})"
            return self._chained(text, operands, [f"{test} ? 1.0 : 0.0", f"{test} ? 0.0 : 1.0"])
        if isinstance(node, c_ast.FuncCall):
            return self._call(node.name.name, node.args.exprs, body)
        if isinstance(node, c_ast.BinaryOp):  # a comparison
            a, b = (self._value(side, body).text for side in (node.left, node.right))
            return Value(f"({a} {node.op} {b})", [])
        if isinstance(node, c_ast.UnaryOp) and node.op == "!":
            return Value(f"(!{self._value(node.expr, body).text})", [])
        raise NotImplementedError(_plain(node))

    def _call(self, function: str, nodes: list, body: list) -> Value:
        operands, varies = self._atoms(nodes, body)
        texts = [operand.text for operand in operands]
        text = f"{function}({', '.join(texts)})"
        if not varies:
            return Value(text, [])
        if function not in _DERIVATIVES:
            raise NotImplementedError(function)
        name = self._new_variable()
        value = self._chained(text, operands, _DERIVATIVES[function](name, *texts))
        return self._stored(name, value, body)
