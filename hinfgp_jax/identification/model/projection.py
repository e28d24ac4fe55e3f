"""The regression on the modes alone, with the background integrated out once.

While only the poles move, the background's many columns stay as they are. Projecting them out
leaves a problem of a few columns with the same misfit, and the same posterior for the modes.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from hinfgp_jax._core.threads import cached_property
from hinfgp_jax.identification.model.fit import Columns, Fit, Model
from hinfgp_jax.identification.model.linear import Regression, compress, is_seen


class Background:
    """An orthonormal basis of a fit's background columns, stacked on their prior's rows."""

    def __init__(self, fit: Fit) -> None:
        rows = fit.background_rows(slice(None)).view(float)
        scales = fit.scales[: len(rows)]
        seen = is_seen(scales**2 * np.einsum("ij,ij->i", rows, rows))
        design = (rows[seen] * scales[seen, None]).T
        self.prior_part = Regression(design, np.zeros(len(design))).factor
        self.data_part = design @ self.prior_part
        self.delays = fit.model.delays


class ModalFit(Fit):
    """Its background, noise and whole-sample delays are held as they were."""

    def __init__(self, fit: Fit, background: Background, model: Model) -> None:
        super().__init__(fit.lines, fit.layout, model)
        self.background, self.whitener = background, fit.whitener
        none, size = slice(0, 0), 2 * model.mode_scales.size
        self.columns = Columns(none, none, none, none, slice(size), slice(size, 2 * size))

    def changed(self, **changes: Any) -> "ModalFit":
        return ModalFit(self, self.background, replace(self.model, **changes))

    @cached_property
    def scales(self) -> Float[np.ndarray, " weights"]:
        return np.repeat(self.model.mode_scales, 2)

    @cached_property
    def compressed(self) -> Float[np.ndarray, "rows columns+2"]:
        rows, background = self.modal_rows(slice(None)), self.background
        if self.moves_delay:  # turning every column alike changes no regression
            rows *= np.exp(1j * (self.model.delays - background.delays) * self.lines.frequency)
        real = rows.view(float).T
        shares = background.data_part.T @ real
        left = [real - background.data_part @ shares, background.prior_part @ shares]
        return compress([np.vstack(left)])
