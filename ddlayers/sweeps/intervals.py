"""Confidence intervals for error rates, with the frame as the unit."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

#: The probability beyond each end of a 95% interval.
TAIL = 0.025


def rate_interval(errors: ArrayLike, trials_per_frame: int) -> tuple[float, float]:
    """A 95% interval for the rate, from the errors in each of some independent frames.

    It is Clopper and Pearson's, for the number of independent trials that would scatter as much
    as the frames do. Where the scatter is unknown (one frame, no errors, or nothing but errors),
    a frame counts as one trial, which holds however the errors cluster.
    """
    rates = np.asarray(errors, float) / trials_per_frame
    num_frames, rate = len(rates), float(rates.mean())
    trials = float(num_frames)
    if num_frames > 1 and 0 < rate < 1:
        binomial_variance = rate * (1 - rate)
        variance = max(rates.var(ddof=1), binomial_variance / trials_per_frame)
        # The variance is itself estimated, and from few frames poorly.
        student_factor = (special.stdtrit(num_frames - 1, TAIL) / special.ndtri(TAIL)) ** 2
        trials = max(trials, num_frames * binomial_variance / (variance * student_factor))
    wrong, right = rate * trials, (1 - rate) * trials
    low = special.betaincinv(wrong, right + 1, TAIL) if wrong else 0.0
    high = special.betaincinv(wrong + 1, right, 1 - TAIL) if right else 1.0
    return float(low), float(high)
