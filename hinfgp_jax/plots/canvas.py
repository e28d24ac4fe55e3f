"""What all the pictures share."""

from typing import Any

from hinfgp_jax._core.optional import import_optional

Axes = Any  # Matplotlib's, which is imported only to draw

POINTS = 2048
DANGER = "tab:red"
FREQUENCY_LABEL = "Frequency (Hz)"


def new_axes(*shape: int, **options: Any) -> Any:
    pyplot = import_optional("matplotlib.pyplot", "plot")
    return pyplot.subplots(*shape, layout="constrained", **options)[1]


def finish(ax: Axes, xlabel: str = "", ylabel: str = "", *, legend: bool = True) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, alpha=0.3)
    if legend:
        ax.legend(fontsize="small")
    return ax


def frequency_axis(ax: Axes) -> None:
    """Over a few decades, 2, 5 and 10 read better than powers of ten."""
    ticker = import_optional("matplotlib.ticker", "plot")
    ax.margins(x=0.01)
    low, high = ax.get_xlim()
    if 5 < high / low < 1000:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def plain(text: Any) -> str:
    """Matplotlib would read `$...$` as mathematics, and hide a label that starts with `_`."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def percent(level: float) -> str:
    left_out = float(f"{100 * (1 - float(level)):.3g}")
    return f"{100 - left_out:.14g}%"
