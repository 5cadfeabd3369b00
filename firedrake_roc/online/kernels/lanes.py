"""Rewrite a kernel to work on four entities at once.

TSFC's loops are too short for a compiler to vectorise, and call exp or pow one number at a time.
Its C is plain enough for each ``double`` to become a vector.
"""

import re
from pathlib import Path

PREAMBLE = Path(__file__).with_suffix(".h").read_text()

_SMOOTH = "exp log sin cos tan sinh cosh tanh asin acos atan erf".split()
_MACROS = {f: f"LANEWISE({f}, " for f in _SMOOTH}
_MACROS |= {f: f"EACH_LANE({f}, " for f in ("sqrt", "fabs", "roc_finite", "roc_step")}
_MACROS |= {f: f"EACH_PAIR({f}, " for f in ("fmin", "fmax", "atan2", "roc_weighted")}
_MACROS |= {"pow": "LANEWISE_POW(", "SMALL_POWER": "SMALL_POWER(", "LANES": "LANES("}
_CALL = re.compile(r"\b(\w+)\(")
# Larger element tensors leave the fastest cache, and their own loops are long enough.
_LARGEST = 1024


def fits(code: str, results: int) -> bool:
    """Return whether all entities take the same path through a kernel, with known functions."""
    return (
        results <= _LARGEST
        and not re.search(r"\?|\bif\b|int\d+_t (t\d|const \*)", code)
        and set(_CALL.findall(code)) <= {"KERNEL", *_MACROS}
    )


def _small_powers(text: str) -> str:
    """Multiply out the powers from 2 to 4."""
    for start in [match.start() for match in re.finditer(r"\bpow\(", text)][::-1]:
        depth, end, comma = 1, start + 4, 0
        while depth:
            comma = end if depth == 1 and text[end] == "," else comma
            depth, end = depth + (text[end] in "([") - (text[end] in ")]"), end + 1
        if small := re.fullmatch(r" *(?:LANES\()?([234])(\.0)?\)+", text[comma + 1 : end]):
            text = f"{text[:start]}SMALL_POWER({text[start + 4 : comma]}, {small[1]}){text[end:]}"
    return text


def widened(code: str) -> str:
    """Return a kernel that `fits` on vectors. Its tables, which have initialisers, stay scalar."""

    def assignment(match: re.Match) -> str:
        value = _CALL.sub(lambda call: _MACROS[call[1]], _small_powers(match[2]))
        return f"{match[1]} = LANES({value});"

    code = code.replace("(double) (", "LANES(")
    code = re.sub(r"\bdouble\b(?![^;{]*= \{)", "lanes", code)
    return re.sub(r"^( *\w+(?:\[[^=\n]*\])?) = (.*);$", assignment, code, flags=re.MULTILINE)
