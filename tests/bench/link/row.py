"""How a row of the benchmark is declared: its link, its figures and their bars."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from router import Shape
from scene import Scene
from subjects import SUBJECTS

# The value of each of a row's figures, by key.
Values = dict[str, float]


@dataclass(frozen=True)
class Bar:
    """What Cloudlet's figure must lie within: in the figure's unit, or as a multiple of direct's."""

    least: float = -inf
    most: float = inf
    of_direct: bool = False

    def holds(self, value: float, direct: float | None) -> bool:
        if not self.of_direct:
            return self.least <= value <= self.most
        return direct is not None and direct > 0 and self.least <= value / direct <= self.most

    def describe(self, unit: str) -> str:
        unit = "×" if self.of_direct else unit
        if self.least == -inf:
            return f"≤ {self.most:g} {unit}".strip()
        if self.most == inf:
            return f"≥ {self.least:g} {unit}".strip()
        return f"{self.least:g} to {self.most:g} {unit}".strip()


@dataclass(frozen=True)
class Figure:
    key: str
    what: str
    unit: str
    bar: Bar | None = None


@dataclass(frozen=True)
class Row:
    # Variants of a row are named `row/variant`.
    name: str
    title: str
    measure: Callable[[Scene], Values]
    figures: list[Figure]
    shape: Shape = field(default_factory=Shape)
    subjects: tuple[str, ...] = SUBJECTS
    nodes: int = 1
    node_flags: tuple[str, ...] = ()

    @property
    def group(self) -> str:
        return self.name.partition("/")[0]
