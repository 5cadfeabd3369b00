"""A write that no model can make. It is an error only if a result depends on it."""

from dataclasses import dataclass

from firedrake_roc.operations.operation import Operation, Primitive


@dataclass(frozen=True, eq=False)
class Unsupported(Operation):
    """A call of Firedrake that no operation stands for: what it is, and what it reads."""

    what: str
    operands: tuple

    name = "unsupported"
    is_iterative = reads_the_mesh = True

    def run(self, step: int) -> None:
        """Refuse."""
        self.expand()

    def expand(self) -> list[Primitive]:
        """Refuse."""
        raise ValueError(f"no line stands for {self.what}. Write it with UFL expressions")


class UnsupportedSolve(Unsupported):
    """A solve of that kind. Its forms hold its unknown, whose values are only a guess."""

    @property
    def reads_target(self) -> bool:
        """False."""
        return False
