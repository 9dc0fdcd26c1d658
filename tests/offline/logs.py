"""Logs whose true clusters are known. The benchmark uses them too."""

import numpy as np
import pandas as pd


def frame(arms, reward, **features):
    return pd.DataFrame({"arm": arms, **features, "reward": np.asarray(reward, float)})


def _at_random(draw, shares=None):
    """40 equal arms with rewards `draw(random, x, rare)`, for a number x in [0, 1] and a flag that is seldom set."""

    def log(random, rows):
        x, rare = random.random(rows), random.random(rows) < 0.05
        return frame(random.choice(40, rows, p=shares), draw(random, x, rare), x=x, rare=rare)

    return log


def _by_context(draw):
    """The same, but each of 8 arms is played mostly in its own stretch of x."""

    def log(random, rows):
        x = random.random(rows)
        return frame((8 * x + random.normal(size=rows)).clip(0, 7.5).astype(int), draw(random, x), x=x)

    return log


def _noise_by_arm(random, rows):
    arms, x = random.integers(40, size=rows), random.random(rows)
    return frame(arms, x + random.normal(size=rows) * 10 ** (arms / 20), x=x)


def _skewed_feature(random, rows):
    tokens = random.lognormal(5, 1.5, rows)
    return frame(random.integers(40, size=rows), tokens * random.lognormal(0, 0.5, rows), tokens=tokens)


_ZIPF = np.arange(1, 41) ** -2.0

# Each takes a generator and a number of rows. In all of them every arm has the same expected reward.
NOISE = {
    "Gaussian noise": _at_random(lambda random, x, rare: x + random.normal(size=len(x))),
    "clicks at 0.3%": _at_random(lambda random, x, rare: random.random(len(x)) < 0.003),
    "clicks at 2%, very uneven plays": _at_random(lambda r, x, rare: r.random(len(x)) < 0.02, _ZIPF / _ZIPF.sum()),
    "clicks in one small segment": _at_random(lambda random, x, rare: random.random(len(x)) < 0.002 + 0.2 * rare),
    "rare lognormal revenue": _at_random(lambda r, x, rare: (r.random(len(x)) < 0.02) * r.lognormal(3, 2, len(x))),
    "Cauchy noise": _at_random(lambda random, x, rare: x + random.standard_cauchy(len(x))),
    "Pareto rewards": _at_random(lambda random, x, rare: random.pareto(1.2, len(x))),
    "noise 100-fold apart by arm": _noise_by_arm,
    "a skewed feature that scales the noise": _skewed_feature,
    "a curve, arms chosen by context": _by_context(lambda r, x: np.exp(2 * x) + 0.3 * r.normal(size=len(x))),
    "clicks, arms chosen by context": _by_context(lambda random, x: random.random(len(x)) < 0.1 * x**4),
}


def clicks(random, rates, plays):
    """Each arm is clicked at its own rate, whatever x is."""
    arms = np.repeat(range(len(rates)), plays)
    return frame(arms, random.random(len(arms)) < np.take(rates, arms), x=random.random(len(arms)))


def lines(random, levels, slopes, plays, noise=np.random.Generator.standard_normal):
    """Arm i earns levels[i] + slopes[i] x, for a standard normal x, with noise."""
    levels, slopes = np.broadcast_arrays(levels, slopes)
    arms = np.repeat(range(len(slopes)), plays)
    x = random.normal(size=len(arms))
    return frame(arms, levels[arms] + slopes[arms] * x + noise(random, len(arms)), x=x)


def labels(report):
    """The report's clusters, in the order of the arms' numbers."""
    return report.arms.cluster.rename(int).sort_index().to_numpy()


def with_gaps(random, slopes, share):
    """30 plays of arms that differ in level and in size. The size is empty in a `share` of the rows."""
    arms = np.repeat(range(len(slopes)), 30)
    size = random.normal(10, 2, len(slopes))[arms] + random.normal(0, 0.5, len(arms))
    reward = random.normal(size=len(slopes))[arms] + np.take(slopes, arms) * size + random.normal(0, 0.2, len(arms))
    return frame(arms, reward, size=np.where(random.random(len(arms)) < share, np.nan, size))


def autoregression(random, shape, persistence):
    """Stationary AR(1) series [..., periods] of variance 1. `persistence` is one number, or one for each series."""
    series = random.normal(size=shape)
    for t in range(1, shape[-1]):
        series[..., t] = persistence * series[..., t - 1] + np.sqrt(1 - persistence**2) * series[..., t]
    return series


def with_white_noise(random, shape, persistence):
    return autoregression(random, shape, persistence) + random.normal(size=shape)


def panel(random, slopes, periods, persistence, levels=0, noise=autoregression):
    """Arm i earns levels[i] + slopes[i] x in each round. Both x and the noise carry over from round to round."""
    levels, slopes = np.broadcast_arrays(levels, slopes)
    x, errors = (draw(random, (len(slopes), periods), persistence) for draw in (autoregression, noise))
    arms, rounds = np.indices(x.shape).reshape(2, -1)
    return frame(arms, (levels[:, None] + slopes[:, None] * x + errors).ravel(), round=rounds, x=x.ravel())
