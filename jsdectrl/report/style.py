"""One look for every plot: a colour for each method, and labels that stay plain text."""

import io
import unicodedata
import warnings
from collections.abc import Iterable
from itertools import cycle
from typing import Any, Literal

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# The paper's methods have the colours of Okabe and Ito, which any colour vision tells apart.
_METHODS = {
    "hjb": ("HJB", "#0072B2"),
    "value_iteration": ("Value iteration", "#56B4E9"),
    "cross_entropy": ("Cross entropy", "#D55E00"),
    "finite_difference": ("Finite differences", "#E69F00"),
    "greedy": ("Greedy", "#009E73"),
    "slant": ("Slant", "#CC79A7"),
    "idle": ("No control", "#6E6E6E"),
    "no_network": ("HJB, network ignored", "#2B2B2B"),
    "replan": ("HJB, replanned", "#004166"),
    "foresight": ("Algorithm 1 (sees the future)", "#B3A400"),
    "linear": ("Trained, linear", "#7B52AB"),
    "neural": ("Trained, neural", "#8C564B"),
}
_OTHER_COLOURS = "#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#661100", "#000000"
_LONGEST_LABEL = 40


def colours(names: Iterable[str]) -> dict[str, str]:
    """A colour for each name: a known method's own, and other colours in turn for the rest."""
    others = cycle(_OTHER_COLOURS)
    return {name: _METHODS[name][1] if name in _METHODS else next(others) for name in names}


def title(name: str) -> str:
    """A known method's name for readers, or any other name as it is. Not escaped."""
    return _METHODS[name][0] if name in _METHODS else name


def label(name: str) -> str:
    """A method's `title`, safe for matplotlib."""
    return plain(title(name))


def plain(text: str) -> str:
    """A user's text, which matplotlib will neither read as mathematics nor hide from a legend."""
    text = "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in text)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show it, though pyplot was never imported."""
        return render(self, "png")


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (4.4, 3.0), **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as from `pyplot.subplots`, with no window and no global state.

    Args:
        rows: Of panels.
        columns: Of panels.
        size: The width and height of one panel, in inches.
        options: For `Figure.subplots`.
    """
    figure = _Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        _tidy(panel)
    return figure, axes


def render(figure: Figure, form: Literal["png", "svg"], *, dpi: int = 110) -> bytes:
    """The bytes of an image file, the same on every run. An SVG keeps its text as text."""
    buffer = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "jsdectrl"}
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        metadata = {"Date": None} if form == "svg" else {}
        figure.savefig(buffer, format=form, dpi=dpi, metadata=metadata)
    return buffer.getvalue()


def _tidy(panel: Axes) -> None:
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(color="#E8E8E8", linewidth=0.6)
    panel.set_axisbelow(True)
    panel.tick_params(labelsize=9)
