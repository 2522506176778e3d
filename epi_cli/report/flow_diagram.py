"""The model as boxes and arrows."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from epi_cli.arrays import Floats
from epi_cli.errors import listing
from epi_cli.report.canvas import INK, colour, panels
from epi_cli.spec.schema.model import ModelSpec
from epi_cli.store.run import Run

MAX_COMPARTMENTS = 24
_COLUMN, _ROW = 2.5, 1.6  # Inches between boxes.
_BENDS = (0.0, 0.2, -0.2, 0.35, -0.35, 0.5, -0.5, 0.7, -0.7)
_ALONG = np.linspace(0, 1, 21)[:, None]


class Layout(NamedTuple):
    """Where a flow diagram's boxes and arrows go, in inches."""

    boxes: dict[str, Floats]
    arrows: list[tuple[str, Floats, float, Floats]]
    """For each transition its name, its curve, its bend and a clear place for its label."""
    low: Floats
    high: Floats

    @property
    def size(self) -> tuple[float, float]:
        width, height = self.high - self.low
        return width, height


def _positions(model: ModelSpec) -> dict[str, Floats]:
    """Each compartment stands one column after the first that leads to it; dead ends stand last."""
    moves = [
        (move.source, move.target)
        for move in model.transitions.values()
        if move.source and move.target
    ]
    depth: dict[str, int] = {}
    for root in model.compartments:
        queue = [] if root in depth else [root]
        depth.setdefault(root, 0)
        for name in queue:
            for source, target in moves:
                if source == name and target not in depth:
                    depth[target] = depth[name] + 1
                    queue.append(target)
    for name in set(depth) - {source for source, _ in moves}:
        depth[name] = max([depth[s] + 1 for s, t in moves if t == name], default=0)
    heights, placed, positions = Counter(depth.values()), Counter[int](), {}
    for name in model.compartments:
        column = depth[name]
        positions[name] = np.array(
            [column * _COLUMN, ((heights[column] - 1) / 2 - placed[column]) * _ROW]
        )
        placed[column] += 1
    return positions


def _curve(start: Floats, end: Floats, bend: float) -> Floats:
    """Points along Matplotlib's `arc3`."""
    control = (start + end) / 2 + bend * np.array([end[1] - start[1], start[0] - end[0]])
    return np.asarray(
        (1 - _ALONG) ** 2 * start + 2 * _ALONG * (1 - _ALONG) * control + _ALONG**2 * end
    )


def _clearance(points: Floats, others: list[Floats], scale: tuple[float, float]) -> float:
    return min(
        (float(np.abs((points - other) / scale).max(axis=-1).min()) for other in others),
        default=9.0,
    )


def lay_out(model: ModelSpec) -> Layout:
    boxes = _positions(model)
    arrows: list[tuple[str, Floats, float, Floats]] = []
    labels: list[Floats] = []
    stubs = Counter[tuple[str, bool]]()
    for name, move in model.transitions.items():
        anchor = str(move.source or move.target)
        key = anchor, move.source is None
        if move.source and move.target:
            start, end = boxes[move.source], boxes[move.target]
        else:
            outside = boxes[anchor] + [0.9 * stubs[key], 1.15 if move.source is None else -1.15]
            start, end = (
                (outside, boxes[anchor]) if move.source is None else (boxes[anchor], outside)
            )
            stubs[key] += 1
        obstacles = [
            place for other, place in boxes.items() if other not in (move.source, move.target)
        ]

        def room(option: tuple[float, int]) -> float:
            curve = _curve(start, end, option[0])  # noqa: B023
            for_label = _clearance(curve[option[1]], labels, (1.3, 0.45))
            return min(1.0, _clearance(curve, obstacles, (0.5, 0.5)), for_label)  # noqa: B023

        taken = [bend for _, curve, bend, _ in arrows if np.allclose(curve[[0, -1]], [start, end])]
        taken += [
            -bend for _, curve, bend, _ in arrows if np.allclose(curve[[-1, 0]], [start, end])
        ]
        spots = (10, 8, 12) if move.source and move.target else (6 if move.source is None else 13,)
        bend, spot = max(((b, s) for b in _BENDS for s in spots if b not in taken[:8]), key=room)
        curve = _curve(start, end, bend)
        labels.append(curve[spot])
        arrows.append((name, curve, bend, curve[spot]))
    points = np.vstack([*boxes.values(), *(curve for _, curve, _, _ in arrows)])
    return Layout(
        boxes=boxes, arrows=arrows, low=points.min(axis=0) - 0.45, high=points.max(axis=0) + 0.45
    )


def plot_flow_diagram(run: Run) -> None:
    model = run.spec.model
    # A move between strata stays within its box.
    arrows = {name: move for name, move in model.transitions.items() if move.source != move.target}
    within = [name for name in model.transitions if name not in arrows]
    title = (
        f"The model, without the moves between strata: {listing(within)}" if within else "The model"
    )
    model = model.model_copy(update={"transitions": arrows})
    if len(model.compartments) > MAX_COMPARTMENTS or len(model.transitions) > 3 * MAX_COMPARTMENTS:
        return
    layout = lay_out(model)
    with panels(run, "flow_diagram", title, 1, 1, layout.size, is_size_fixed=True) as (axes,):
        draw_flow_diagram(axes, model, layout)


def draw_flow_diagram(axes: Axes, model: ModelSpec, layout: Layout) -> None:
    boxes, arrows, low, high = layout
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()
    drawn = {name: _box(axes, name, place) for name, place in boxes.items()}
    for name, curve, bend, spot in arrows:
        move = model.transitions[name]
        arrow = FancyArrowPatch(
            tuple(curve[0]),
            tuple(curve[-1]),
            connectionstyle=f"arc3,rad={bend}",
            arrowstyle="-|>",
            mutation_scale=14,
            color=INK,
            patchA=drawn.get(move.source or ""),
            patchB=drawn.get(move.target or ""),
        )
        axes.add_patch(arrow)
        text = f"{name}\n{move.rate}" if len(move.rate) <= 24 else name
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        axes.text(spot[0], spot[1], text, size=7.5, ha="center", va="center", bbox=backing)


def _box(axes: Axes, name: str, place: Floats) -> Any:
    style = {"boxstyle": "round,pad=0.6", "facecolor": "#DCEBF5", "edgecolor": colour(0)}
    text = axes.text(
        place[0], place[1], name, size=11, ha="center", va="center", bbox=style, zorder=0.5
    )
    return text.get_bbox_patch()
