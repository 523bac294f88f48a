"""The look of the figures. Sources differ in line and marker too, so colour is never needed."""

import io
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure

#: A full figure then fills the width of a notebook.
SCREEN_DPI = 130


class Style(NamedTuple):
    """How one kind of series is drawn. A curve shows its marker only if it has no line."""

    title: str
    colour: str
    line: Any = "-"
    marker: str = ""
    width: float = 1.3
    has_band: bool = True


# From the palettes of Okabe and Ito and of Tol, which survive the common colour blindnesses.
_BLUE, _VERMILION = "#0072B2", "#D55E00"
GROUP_COLOURS = ("#332288", "#56B4E9", "#009E73", "#E69F00", "#CC3377")
NEUTRAL, GUIDE = "#333333", "#999999"

STYLES = {
    "measured": Style("measured", "#000000", "", "o"),
    "oblique": Style("oblique GLE", _BLUE, "-", "D"),
    "mori": Style("Mori GLE", _VERMILION, (0, (3.5, 1.8)), "s"),
    "closure": Style("closure", "#009E73", (0, (5, 1, 1, 1)), "^", 1.5),
    "markovian": Style("Markovian", "#009E73", (0, (1, 1.4))),
    "response": Style("from the response", _BLUE),
    "histogram": Style("from the histogram", _VERMILION, (0, (3.5, 1.8))),
    "fit": Style("fit", _BLUE),
    "storage": Style("storage $G$′", "#009E73"),
    "loss": Style("loss $G$″", "#332288", (0, (3.5, 1.8))),
    "residual": Style("", NEUTRAL, width=0.7),
    "oblique embedding": Style("oblique, embedded", _BLUE, "", "+", has_band=False),
    "mori embedding": Style("Mori, embedded", _VERMILION, "", "x", has_band=False),
    "oblique trajectory": Style("oblique, from η(t)", _BLUE, "", "D"),
    "mori trajectory": Style("Mori, from η(t)", _VERMILION, "", "s"),
}

RC: dict[Any, Any] = {
    # STIX matches the type of most journals, and embeds in a PDF far quicker than DejaVu.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titlepad": 5,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.xmargin": 0.04,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "lines.markersize": 3.4,
    "lines.markeredgewidth": 0.7,
    # Journals refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
}


def own_style() -> AbstractContextManager[None]:
    """Return a context in which a user's matplotlibrc has no say."""
    return matplotlib.style.context(["default", RC])


class StyledFigure(Figure):
    """A figure that keeps its look wherever it is drawn, and shows itself in a notebook."""

    def draw(self, renderer: RendererBase) -> None:
        """Draw in our style, since matplotlib makes ticks and their labels only now."""
        with own_style():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save with our fonts, and with the user's settings for files."""
        with matplotlib.rc_context(RC):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Return the picture for Jupyter, which otherwise shows it only once pyplot is in use."""
        picture = io.BytesIO()
        with own_style():
            self.savefig(picture, format="png")
        return picture.getvalue()
