"""Keeps what a record's input does not reach out of the mean.

Above a swept sine the input has only its leakage, and the output also has harmonics. A sharp mode
there can explain those, and would ring in every simulation. Its true place is in the variance.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from hinfgp_jax.identification.model.fit import Fit

_OUT_OF_REACH = 2.0  # half-widths above the band, from where the data see only a mode's skirt
_TALL = 1.0  # a peak over the response at the band's edge
_NEIGHBOURS = 9  # lines


def within_reach(fit: Fit) -> Fit | None:
    """Without the tall modes above the band, and deaf to the lines there. `None` if it has none."""
    lines, model, top = fit.lines, fit.model, fit.layout.top
    if lines.is_sweep or lines.simulation is not None:
        return None
    s, inputs = lines.axis.to_s(model.poles), len(lines.u)
    edge = fit.layout.level(np.array([top]))
    is_tall = np.any(abs(fit.residues[:inputs]) > _TALL * edge / 2, axis=0)
    unreached = is_tall & (abs(s.imag) - top > -_OUT_OF_REACH * s.real)
    if not unreached.any():
        return None
    power = ndimage.maximum_filter1d(abs(lines.y) ** 2, _NEIGHBOURS)
    regular = np.maximum(model.noise.regular, power * (lines.frequency > top))
    return fit.changed(
        poles=model.poles[~unreached],
        mode_scales=model.mode_scales[:, ~unreached],
        noise=replace(model.noise, regular=regular),
    )
