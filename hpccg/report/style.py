"""The look of the figures. Sources differ in line and marker too, so colour is never needed."""

from typing import Any, NamedTuple


class Style(NamedTuple):
    """How one kind of series is drawn. A curve shows its marker only if it has no line."""

    title: str
    colour: str
    line: Any = "-"
    marker: str = ""
    width: float = 1.3


# From the palettes of Okabe and Ito and of Tol, which survive the common colour blindnesses.
_BLUE, _VERMILION = "#0072B2", "#D55E00"
GROUP_COLOURS = ("#332288", "#56B4E9", "#009E73", "#E69F00", "#CC3377")
NEUTRAL, GUIDE = "#333333", "#999999"

STYLES = {
    "measured": Style("measured", "#000000", "", "o"),
    "oblique": Style("oblique GLE", _BLUE, "-", "D"),
    "mori": Style("Mori GLE", _VERMILION, (0, (3.5, 1.8)), "s"),
    "fit": Style("fit", _BLUE),
    "residual": Style("", NEUTRAL, width=0.7),
    "oblique embedding": Style("oblique, embedded", _BLUE, "", "+"),
    "mori embedding": Style("Mori, embedded", _VERMILION, "", "x"),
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
