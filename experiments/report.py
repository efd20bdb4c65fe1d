"""The tables and plots of one experiment, kept as Markdown, JSON and PNG."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from experiments import common

# What is measured, its value, "≤" or "≥", and the bound.
Target = tuple[str, float, str, float]


class Panel(NamedTuple):
    title: str
    x: Sequence[float]
    lines: Mapping[str, Sequence[float]]


class Report:
    """Collects the figures; `write` prints the tables and stores everything under `name`."""

    def __init__(self, output: Path, name: str, setup: str) -> None:
        self.output, self.name, self.text = output, name, [setup]
        self.figures: dict[str, Any] = {"setup": setup, "tables": {}, "plots": {}}

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        rows = list(rows)
        self.figures["tables"][title] = [dict(zip(header, row, strict=True)) for row in rows]
        shown = [[_short(value) for value in row] for row in rows]
        self.text.append(f"## {title}\n\n{common.table(header, shown)}")

    def targets(self, rows: Iterable[Target]) -> None:
        judged = [
            (what, value, f"{side} {bound:g}", value <= bound if side == "≤" else value >= bound)
            for what, value, side, bound in rows
        ]
        self.table("Targets", ("", "Measured", "Target", "Met"), judged)

    def plot(
        self, name: str, x: str, y: str, panels: Sequence[Panel], *, log: str = "", across: int = 4
    ) -> None:
        """Panels with the axes `x` and `y`, of which those named in `log` are logarithmic."""
        self.figures["plots"][name] = [panel._asdict() for panel in panels]
        across = min(across, len(panels))
        down = -(-len(panels) // across)
        figure = Figure((3.1 * across + 1.7, 2.7 * down), layout="constrained")
        for place, panel in enumerate(panels, 1):
            axes = figure.add_subplot(down, across, place)
            for i, (label, values) in enumerate(panel.lines.items()):
                # Lines often lie on each other, so they differ in their dashes too.
                style = ("-", "--", "-.", ":")[i % 4]
                axes.plot(panel.x[: len(values)], values, style, label=label)
            axes.set(title=panel.title, xlabel=x, ylabel="" if (place - 1) % across else y)
            axes.set(**{f"{axis}scale": "log" for axis in log})
            axes.grid(alpha=0.3)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
        self.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.output / f"{self.name}-{name}.png", dpi=80)

    def write(self) -> None:
        common.write(self.output, self.name, self.figures, "\n\n".join(self.text))


def _short(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.4g}"
    return "" if value is None else str(value)
