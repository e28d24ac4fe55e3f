"""What all the pictures share."""

from typing import TYPE_CHECKING, Any

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax.loops.models import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 2048
DANGER = "tab:red"
FREQUENCY_LABEL = "Frequency (Hz)"
_NOTE = "caveats"


def new_axes(*shape: int, **options: Any) -> Any:
    pyplot = import_optional("matplotlib.pyplot", "plot")
    return pyplot.subplots(*shape, layout="constrained", **options)[1]


def finish(ax: "Axes", xlabel: str = "", ylabel: str = "", *, legend: bool = True) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, alpha=0.3)
    if legend:
        ax.legend(fontsize="small")
    return ax


def note_caveats(ax: "Axes", model: Model) -> None:
    """Inside the axes, so that it survives a user's titles. Those of several models stack up."""
    if model.doubts:
        note, color = f"Doubts void certificates on this model: {', '.join(model.doubts)}", DANGER
    elif count := len(model.warnings):
        note, color = f"This model has {count} warning{'s' * (count > 1)}", "0.3"
    else:
        return
    earlier = sum(text.get_gid() == _NOTE for text in ax.texts)
    ax.annotate(
        note,
        xy=(0, 0),
        xycoords="axes fraction",
        xytext=(6, 6 + 15 * earlier),
        textcoords="offset points",
        color=color,
        fontsize="small",
        bbox={"facecolor": "white", "edgecolor": color, "alpha": 0.85, "pad": 2},
        zorder=10,
        gid=_NOTE,
    )


def frequency_axis(ax: "Axes") -> None:
    """Over a few decades, 2, 5 and 10 read better than powers of ten."""
    ticker = import_optional("matplotlib.ticker", "plot")
    ax.margins(x=0.01)
    low, high = ax.get_xlim()
    if 5 < high / low < 1000:
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1, 3))
        )
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def plain(text: Any) -> str:
    """Matplotlib would read `$...$` as mathematics, and hide a label that starts with `_`."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def percent(level: float) -> str:
    left_out = float(f"{100 * (1 - float(level)):.3g}")
    return f"{100 - left_out:.14g}%"
