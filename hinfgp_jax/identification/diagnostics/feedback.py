"""Whether the noise on a record's output reached its input, which biases any direct fit."""

import numpy as np
from jaxtyping import Float
from scipy import signal, stats

from hinfgp_jax.identification.averaging.gaussian import fitted_response
from hinfgp_jax.identification.channel import Channel
from hinfgp_jax.identification.diagnostics.finding import Finding

_LAGS = 8
_MEMORIES = (8.0, 32.0, 128.0, 512.0)  # in samples, of running means that reach further back
_CHANCE = 1e-7  # of an alarm on a record taken in open loop
_LEAST_EXPLAINED = 0.01  # real signals are never quite linear, and long records show it
_NOISELESS = 1e-4  # of the output
_MATERIAL = 0.03


def feedback(channel: Channel) -> list[Finding]:
    """Granger's test: do the residuals predict the input, beyond what its own past does?"""
    found = False
    for record, (error, _) in zip(channel.records, channel.errors(), strict=True):
        if record.period is None and len(record.y) > 10 * _LAGS:
            residual = np.fft.irfft(np.append(0, error), len(record.y), norm="ortho")
            if residual.std() < _NOISELESS * record.y.std():
                found |= _is_inverse_controller(channel)
            else:
                found |= any(_predicts(residual, u, record.u, record.y) for u in record.u)
    if not found:
        return []
    sentence = (
        "The input responds to the noise on the output, so the record was taken under feedback "
        "(or its input is measured with much noise), and the model is biased. Give the controller "
        "that was running, or the set point as the record's reference."
    )
    if channel.records[0].under_feedback:
        sentence = (
            "Even with the controller allowed for, the input responds to the noise on the output, "
            "so the model is biased. Check that controller and its sign: u = K (r - y)."
        )
    return [Finding(sentence, "feedback")]


def _predicts(
    residual: Float[np.ndarray, " samples"],
    u: Float[np.ndarray, " samples"],
    inputs: Float[np.ndarray, "inputs samples"],
    y: Float[np.ndarray, " samples"],
) -> bool:
    known = [np.ones((len(u), 1)), *map(_past, inputs), _past(y - residual)]
    added = [residual[:, None], _past(residual)]
    target = u[2 * _LAGS :]
    without, with_noise = (
        _unexplained(np.hstack(columns)[2 * _LAGS :], target) for columns in (known, known + added)
    )
    if without @ without <= _NOISELESS**2 * np.sum(np.diff(u) ** 2):
        return False
    # A step's few large surprises would make an ordinary F-test see chance as cause.
    freedom = sum(x.shape[1] for x in added)
    extra = _unexplained(np.hstack(known)[2 * _LAGS :], np.hstack(added)[2 * _LAGS :])
    scores = extra * without[:, None]
    statistic = len(target) - np.sum(_unexplained(scores, np.ones(len(target))) ** 2)
    explained = 1 - (with_noise @ with_noise) / (without @ without)
    return bool(statistic > stats.chi2.isf(_CHANCE, freedom) and explained > _LEAST_EXPLAINED)


def _past(x: Float[np.ndarray, " samples"]) -> Float[np.ndarray, "samples columns"]:
    x = x - x[0]
    lags = [np.pad(x, (lag, 0))[: len(x)] for lag in range(1, _LAGS + 1)]
    poles = [np.exp(-1 / memory) for memory in _MEMORIES if memory < len(x) / 8]
    return np.column_stack(lags + [signal.lfilter([0, 1 - p], [1, -p], x) for p in poles])


def _unexplained(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    design = design / (np.linalg.norm(design, axis=0) + 1e-300)
    return target - design @ np.linalg.lstsq(design, target, rcond=1e-10)[0]


def _is_inverse_controller(channel: Channel) -> bool:
    """A loop that only noise drives fits `-1 / K` exactly: no delay, and no positive DC gain."""
    fit = channel.fit
    if len(fit.lines.u) > 1 or channel.factor or fit.model.delays[0] > 0:
        return False
    response = fitted_response(fit, 0, np.linspace(0, np.pi, 64))[0]
    direct, static, size = np.mean(response.real), response[0].real, np.mean(abs(response))
    is_constant = np.ptp(abs(response)) < _MATERIAL * size and static < 0
    return bool(abs(direct) > _MATERIAL * size and (abs(static) < _MATERIAL * size or is_constant))
