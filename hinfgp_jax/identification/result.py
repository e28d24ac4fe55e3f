"""What `identify` returns."""

import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.matrix import GPMatrix
from hinfgp_jax.systems.timebase import describe_dt

_LEVEL = 0.95


class Mode(NamedTuple):
    """A pair of poles, or a real pole, whose damping ratio is 1.

    `peak` is about the largest gain of this mode alone. It tells strong modes from faint ones.
    """

    frequency_hz: float
    damping: float
    peak: float


class NoiseLevel(NamedTuple):
    """The noise has about the variance `absolute**2 + (relative * abs(signal))**2`."""

    absolute: float | Float[np.ndarray, "..."]
    relative: float | Float[np.ndarray, "..."]


@dataclass(frozen=True, repr=False, eq=False)
class Identification:
    """An identified model and its diagnostics. Print it for a table.

    With several channels, `delay` has an entry for each output and input. So has `noise` for
    sweeps, and for records it has one for each output.

    Attributes:
        prior: The structure that was chosen, at its fitted hyperparameters.
        posterior: The model. It is wider than `prior.condition(data)`, since it also carries the
            uncertainty of the hyperparameters and of the structure.
        log_marginal_likelihood: Of the data under `prior` and the fitted noise.
        converged: Whether the search and the optimisers came to rest.
        modes: In order of natural frequency.
        delay: In seconds.
        outliers: The points of a sweep, or samples of a record, that were set aside. Indices run
            through a list of experiments as if they were joined.
        residuals: Leave-one-out errors over their predicted size; standard complex normal if the
            model is right. They have the shape of a sweep's response, or one row for each
            frequency line of a record.
        coverage: The share of `residuals` inside their 95% region, outliers included.
        warnings: What makes the model doubtful, in plain sentences.
    """

    prior: GP | GPMatrix
    posterior: GP | GPMatrix
    log_marginal_likelihood: float
    converged: bool
    modes: tuple[Mode, ...]
    delay: float | Float[np.ndarray, "outputs inputs"]
    noise: NoiseLevel
    outliers: Int[np.ndarray, " outliers"]
    residuals: Complex[np.ndarray, "n *channels"]
    warnings: tuple[str, ...]

    @property
    def coverage(self) -> float:
        return float(np.mean(abs(self.residuals) ** 2 < -np.log(1 - _LEVEL)))

    def summary(self) -> dict[str, Any]:
        """The diagnostics as plain numbers, lists and strings, ready for JSON."""
        posterior = self.posterior
        entry = posterior[0, 0] if isinstance(posterior, GPMatrix) else posterior
        return {
            "dt": posterior.dt,
            "band_hz": (np.asarray(entry.band) / (2 * np.pi)).tolist(),
            "converged": self.converged,
            "log_marginal_likelihood": self.log_marginal_likelihood,
            "modes": [mode._asdict() for mode in self.modes],
            "delay": np.asarray(self.delay).tolist(),
            "noise": {name: np.asarray(x).tolist() for name, x in self.noise._asdict().items()},
            "outliers": self.outliers.tolist(),
            "coverage": self.coverage,
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        lowest, highest = self.summary()["band_hz"]
        listed = ", ".join(map(str, self.outliers[:10])) + ", ..." * (len(self.outliers) > 10)
        rows = {
            "band": f"{lowest:.4g} to {highest:.4g} Hz, {describe_dt(self.posterior.dt)}",
            "delay": f"{_numbers(self.delay)} s",
            "absolute noise": _numbers(self.noise.absolute),
            "relative noise": f"{_numbers(100 * self.noise.relative)} %",
            "outliers": f"{len(self.outliers)} (at {listed})" if listed else "none",
            "leave-one-out coverage": f"{self.coverage:.1%} inside the {_LEVEL:.0%} region",
            "log marginal likelihood": f"{self.log_marginal_likelihood:.1f}",
            "converged": "yes" if self.converged else "no",
            "modes": str(len(self.modes) or "none"),
        }
        text = [f"{name:<25}{value}" for name, value in rows.items()]
        if self.modes:
            text.append(f"{'frequency (Hz)':>18}{'damping':>12}{'peak':>12}")
        for frequency, damping, peak in self.modes:
            shown = "real pole" if damping == 1 else f"{100 * damping:.3g} %"
            text.append(f"{frequency:>18.6g}{shown:>12}{peak:>12.3g}")
        for warning in self.warnings:
            text.append(textwrap.fill(f"warning: {warning}", 100, subsequent_indent="  "))
        return "\n".join(text)

    def __repr__(self) -> str:
        counts = f"{len(self.modes)} modes, {len(self.warnings)} warnings"
        return f"Identification({self.posterior!r}, {counts})"


def _numbers(values: Any) -> str:
    if np.ndim(values) == 0:
        return f"{values:.3g}"
    return f"[{', '.join(map(_numbers, values))}]"
