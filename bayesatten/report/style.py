"""The look of every figure. The colours differ in lightness too, so that they can be told apart in grey."""

from typing import Any

from cycler import cycler

LINEARIZED = "#123f78"
SAMPLED = "#e8912d"
DATA = "#222222"
MUTED = "#a3a8ae"
ALERT = "#c22f2f"

RC: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place saves measuring every tick
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#555555",
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=[LINEARIZED, SAMPLED, "#2f9c7c", ALERT, "#8e6bb8", "#6bb5e0", "#6b4a2b"]),
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "figure.facecolor": "white",
    "text.usetex": False,
}


def label(text: object, width: int = 32) -> str:
    """A user's name as Matplotlib should show it: on one line, shortened, and never as mathematics."""
    plain = "".join(c if c.isprintable() else " " for c in str(text))
    if len(plain) > width:
        plain = f"{plain[: width // 2]}…{plain[-(width // 2 - 1) :]}"
    # A legend leaves out names that start with an underscore.
    return (" " if plain.startswith("_") else "") + plain.replace("$", r"\$")
