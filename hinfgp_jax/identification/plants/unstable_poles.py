"""Where a plant's unstable poles lie, if it was measured with no known controller."""

import numpy as np

from hinfgp_jax.identification.model.delay import rough_delays
from hinfgp_jax.identification.model.layout import make_layout
from hinfgp_jax.identification.model.noise import Form
from hinfgp_jax.identification.model.observations import Observations
from hinfgp_jax.identification.plants.known_factor import Roots
from hinfgp_jax.identification.search.greedy import search_with_unstable_poles

MOST_UNSTABLE_POLES = 4
_MATERIAL = 0.03  # of the response around the pole


def unstable_poles(lines: Observations, count: int) -> Roots:
    """In `s`, with conjugates. Once there are `count`, faint ones are taken for noise."""
    layout = make_layout(lines)
    fit = search_with_unstable_poles(lines, layout, rough_delays(lines, Form.RELATIVE))
    s = lines.axis.to_s(fit.model.poles)
    strength = np.max(abs(fit.residues[: len(lines.u)]) / layout.level(abs(s)), axis=0)
    found: list[complex] = []
    for index in np.argsort(-strength):
        if s[index].real > 0 and (strength[index] > _MATERIAL or len(found) < count):
            is_pair = fit.model.poles[index].imag != 0
            found += [s[index], s[index].conjugate()][: 1 + is_pair]
    return np.array(found, complex)
