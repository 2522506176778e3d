"""Small multiples: one quantity, with a panel for each stratum."""

from collections.abc import Callable, Sequence

from matplotlib.axes import Axes

from epi_cli.report.canvas import panels, shortened
from epi_cli.spec.dimensions import base_name
from epi_cli.store.run import Run

MAX_MULTIPLES = 60
MAX_TITLE = 30


def labels_of(element: str) -> str:
    """An element's labels, as a panel's title."""
    text = (
        element.removeprefix(base_name(element))[1:-1].replace(", ", ",").replace(",", ", ")
        or "Total"
    )
    return shortened(text, MAX_TITLE)


def plot_multiples(
    run: Run,
    file_name: str,
    title: str,
    elements: Sequence[str],
    draw: Callable[[Axes, str], None],
    unit: str,
) -> None:
    """Draw each element in a panel of its own. Only the outer panels name their axes."""
    shown = elements[:MAX_MULTIPLES]
    if len(shown) < len(elements):
        title += f": the first {len(shown)} of {len(elements):,} strata"
    columns = 2 if len(shown) == 4 else 3 if len(shown) <= 9 else 4 if len(shown) <= 24 else 5
    size = (3.0, 2.0) if len(shown) <= 9 else (2.0, 1.2)
    with panels(run, file_name, title, len(shown), columns, size) as grid:
        for index, (axes, element) in enumerate(zip(grid, shown, strict=True)):
            draw(axes, element)
            axes.set(title=labels_of(element), ylabel="" if index % columns else unit)
            if index + columns < len(shown):
                axes.set_xlabel("")
