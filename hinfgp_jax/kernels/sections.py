"""The rational functions that identified models are made of, for NumPy and JAX arrays alike.

Each returns its functions along the first axis, ahead of the axes of `z`. In continuous time a
section vanishes at `z = -1`, which is infinite frequency.
"""

from collections.abc import Sequence
from typing import Any

AnyArray = Any  # of NumPy or JAX


def reciprocal(z: AnyArray) -> AnyArray:
    """Complex division is slow, in NumPy and in XLA."""
    return z.conj() * (1 / (z.real**2 + z.imag**2))


def section_gain(poles: AnyArray, continuous: bool) -> AnyArray:
    """What gives a first-order section a peak near 1."""
    gap = abs(1 - abs(poles))
    return gap * (1 + abs(poles)) / (2 * abs(1 + poles)) if continuous else gap


def pole_pairs(
    z: AnyArray, poles: AnyArray, continuous: bool, doubled: AnyArray = False
) -> AnyArray:
    """Two real systems for each pole and its conjugate, shaped `(poles, 2, *z.shape)`.

    Weights `(a, b)` give the pole the residue `a + jb`. A real pole's second system is zero.
    """
    xp = z.__array_namespace__()
    shape = (-1,) + (1,) * z.ndim
    poles = xp.reshape(poles, shape)
    numerator = section_gain(poles, continuous) * (z + continuous)
    upper, lower = reciprocal(z - poles), reciprocal(z - poles.conj())
    if doubled is not False:
        doubled, gap = xp.reshape(xp.asarray(doubled), shape), abs(1 - abs(poles))
        upper = xp.where(doubled, gap * upper * upper, upper)
        lower = xp.where(doubled, gap * lower * lower, lower)
    return xp.stack([numerator * (upper + lower), 1j * numerator * (upper - lower)], axis=1)


def powers(base: AnyArray, count: int) -> AnyArray:
    """`base**0` to `base**(count - 1)`, by doubling."""
    xp = base.__array_namespace__()
    result = xp.ones_like(base)[None]
    while len(result) < count:
        result = xp.concat([result, result[: count - len(result)] * base])
        base = base * base
    return result


def laguerre_banks(z: AnyArray, poles: AnyArray, taps: Sequence[int], continuous: bool) -> AnyArray:
    """For each real pole, the powers of its all-pass section. All but the first are low-passed.

    A pole at 0 gives the taps of an impulse response; one near 1 does so on a slow time scale.
    """
    banks = []
    for index, count in enumerate(taps):
        pole = poles[index]
        inverse = reciprocal(z - pole)
        bank = powers((1 - pole * z) * inverse, count)
        if index:
            bank = bank * (section_gain(pole, continuous) * (z + continuous) * inverse)
        banks.append(bank)
    return z.__array_namespace__().concat(banks)
