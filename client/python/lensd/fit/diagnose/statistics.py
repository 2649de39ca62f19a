"""R-hat and effective sizes, as Vehtari et al. (2021) define them, for all parameters at once.

They are ArviZ's, and are tested against it. Importing that takes longer than a small fit does.
Arrays are chains x draws x parameters.
"""

import numpy as np
from scipy.special import ndtri

from ..._library import Doubles

_TAILS = (0.05, 0.95)


def _halves(values: Doubles) -> Doubles:
    """Parameters x twice the chains x half the draws."""
    half = values.shape[1] // 2
    both = np.concatenate([values[:, :half], values[:, values.shape[1] - half :]])
    return np.ascontiguousarray(np.moveaxis(both, 2, 0))


def _normal_scores(halves: Doubles) -> Doubles:
    """Equal values, as of a rejected move, share their mean rank."""
    flat = halves.reshape(len(halves), -1)
    count, order = flat.shape[1], flat.argsort(axis=1)
    rises = np.diff(np.take_along_axis(flat, order, axis=1), axis=1) > 0
    places, edge = np.arange(count), np.ones((len(flat), 1), bool)
    first = np.maximum.accumulate(np.where(np.c_[edge, rises], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(np.c_[rises, edge], places, count)[:, ::-1], axis=1)
    table = ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + last[:, ::-1]], axis=1)
    return scores.reshape(halves.shape)


def _rhat(halves: Doubles) -> Doubles:
    draws = halves.shape[2]
    within = halves.var(axis=2, ddof=1).mean(axis=1)
    between = halves.mean(axis=2).var(axis=1, ddof=1)
    return np.asarray(np.sqrt((draws - 1) / draws + between / (within + 1e-300)))


def _size(halves: Doubles) -> Doubles:
    """By Geyer's initial monotone sequence."""
    _, chains, draws = halves.shape
    padded, means = 2 ** int(np.ceil(np.log2(2 * draws))), halves.mean(axis=2)
    spectrum = np.fft.rfft(halves - means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = np.fft.irfft(power, padded)[:, :draws] / draws
    within = covariances[:, :1] * draws / (draws - 1)
    total = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True) + 1e-300
    correlations = 1 - (within - covariances) / total
    correlations[:, 0] = 1
    count = max((draws - 1) // 2, 1)
    evens = correlations[:, 0 : 2 * count : 2]
    pairs = evens + correlations[:, 1 : 2 * count : 2]
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    after = np.take_along_axis(evens, kept.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(axis=1) - 1 + np.maximum(after, 0)
    return np.asarray(chains * draws / np.maximum(time, 1 / np.log10(chains * draws)))


def plain_rhat(values: Doubles) -> Doubles:
    return _rhat(_halves(values))


def rank_rhat(values: Doubles) -> Doubles:
    """The greater of that of the ranks, and that of the ranks of the distances from the median."""
    halves = _halves(values)
    folded = abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.maximum(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))


def mean_size(values: Doubles) -> Doubles:
    return _size(_halves(values))


def bulk_size(values: Doubles) -> Doubles:
    return _size(_normal_scores(_halves(values)))


def tail_size(values: Doubles) -> Doubles:
    ends = np.quantile(values, _TAILS, axis=(0, 1))
    low, high = (mean_size((values <= end).astype(float)) for end in ends)
    return np.minimum(low, high)
