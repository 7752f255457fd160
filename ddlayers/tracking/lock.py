r"""Whether the tracker still has the channel.

Decisions fit a channel turned by a quarter as well as they fit the true one, so the data alone
cannot vouch for the lock. A symbol is lost for any of three reasons, each a test on a share of the
channel's power:

- It is an *outlier*: residual, innovation or the decisions' energy exceed what the model explains.
  The filter skips a gross one; a lesser one may have misled it, and leaves it *suspect*.
- The filter is *adrift*: since the last pilots, a prediction was too poor to settle the quarter.
- The last pilots *contradicted* it: :math:`\|y - \hat H x\|^2` far exceeded the noise and the
  prediction's variance, by a turn of the whole band, though the data had raised no flag. Later
  pilots must confirm it first.
"""

from typing import NamedTuple

import tensorflow as tf

from ..detection.joint_detection import Detection
from ..detection.symbol import Symbol
from ..estimation.kalman import Belief, trace
from ..kernels.numerics import abs2

# Each limit trades false alarms, which cost good symbols, against faults that pass unseen.
#: The unexplained share that makes an outlier up to 16-QAM, and that keeps it from the filter.
OUTLIER, GROSS_OUTLIER = 0.1, 0.3
#: The share of error in the prediction that ends the lock: always, and after a rejected symbol.
ADRIFT, ADRIFT_AFTER_GAP = 0.35, 0.04
#: The unexpected share in the pilots' innovation that contradicts; a quarter turn gives 2.
CONTRADICTION = 0.5
#: How far the noise in one symbol may exceed its mean.
NOISE_SLACK = 1.3
#: Beyond 4-QAM, a fit may end with this many times the prediction's variance still in its residual.
UNFINISHED_SLACK = 6.0
#: How far an innovation from decisions may exceed its variance.
DECISION_SLACK = 8.0
#: Standard deviations by which the decisions' energy may be off.
ENERGY_SLACK = 2.5
#: A symbol holds only noise under this SNR, plus this many deviations of its measurement.
NO_SIGNAL, NO_SIGNAL_SLACK = 0.1, 3.0
#: That is a fault only if this many times more was expected.
OUTAGE_DEPTH = 4.0


class Lock(NamedTuple):
    """Flags ``[batch * stream]``, 1 or 0."""

    #: The last symbol was a gross outlier, and the filter left it out.
    rejected: tf.Tensor
    #: Since the last pilots, the filter has taken in an outlier.
    suspect: tf.Tensor
    adrift: tf.Tensor
    contradicted: tf.Tensor
    #: The last symbol carried pilots alone.
    on_pilots: tf.Tensor

    @classmethod
    def held(cls, like: tf.Tensor) -> "Lock":
        """No flag is raised."""
        return cls(*[tf.zeros_like(like)] * len(cls._fields))

    @property
    def is_lost(self) -> tf.Tensor:
        """Whether the last symbol's decisions are not to be believed."""
        return tf.reduce_max([self.rejected, self.suspect, self.adrift, self.contradicted], 0)

    def update(
        self,
        symbol: Symbol,
        error: tf.Tensor,
        unexplained: tf.Tensor,
        unexpected: tf.Tensor,
        num_bits: int,
    ) -> "Lock":
        """From shares of each stream's power.

        ``error`` is the prediction's variance. ``unexplained`` is from the data,
        and ``unexpected`` from the pilots.
        """

        def exceeds(share: tf.Tensor, limit: tf.Tensor) -> tf.Tensor:
            return tf.cast(share > limit, share.dtype)

        limit = ADRIFT + self.rejected * (ADRIFT_AFTER_GAP - ADRIFT)
        adrift, pilots = tf.maximum(self.adrift, exceeds(error, limit)), symbol.has_pilots
        contradicts = (
            pilots * (1 - adrift) * (1 - self.suspect) * exceeds(unexpected, CONTRADICTION)
        )
        # Only the first symbol of a burst tests what the data have made of the channel.
        stands = self.contradicted * (1 - pilots * (1 - self.on_pilots))
        # Denser constellations explain more of a wrong channel.
        outlier = symbol.is_data * exceeds(unexplained, OUTLIER * min(4 / num_bits, 1))
        rejected = symbol.is_data * exceeds(unexplained, GROSS_OUTLIER)
        return Lock(
            rejected,
            tf.maximum(self.suspect * (1 - pilots), outlier - rejected),
            adrift * (1 - pilots),
            tf.maximum(stands, contradicts),
            pilots * (1 - symbol.is_data),
        )


def unexplained_change(
    detection: Detection, prior: Belief, data: tf.Tensor, band: float
) -> tf.Tensor:
    """For each stream, what Doppler and the draw of the data do not account for."""
    fit, sent = detection.fit, detection.sent
    innovation = tf.reduce_sum((fit.coefficients(prior) - prior.mean) ** 2, [1, 2, 4])
    jump = tf.cast(innovation - DECISION_SLACK * trace(prior.covariance), data.dtype)
    # A wrong channel makes the decisions too small where it is strong, or too large.
    energy = abs2(sent.mean) + sent.variance
    gains = abs2(fit.responses[:, :, 0]) * data[:, None] / band
    imbalance = tf.abs(tf.reduce_sum(gains * (energy[:, None] - 1), -1))
    imbalance -= ENERGY_SLACK * tf.sqrt(tf.reduce_sum(gains**2, -1))
    return tf.reduce_mean(tf.maximum(jump, 0) + tf.maximum(imbalance, 0), 1)


def unexplained_residual(
    shown_noise: tf.Tensor, noise: tf.Tensor, predicted_error: tf.Tensor, num_bits: int
) -> tf.Tensor:
    """``[batch]``: what neither noise nor an unfinished fit accounts for."""
    unfinished = UNFINISHED_SLACK * predicted_error if num_bits > 2 else 0.0
    return tf.reduce_mean(tf.maximum(shown_noise - NOISE_SLACK * noise - unfinished, 0), 1)


def is_outage(received: tf.Tensor, expected: tf.Tensor, noise: tf.Tensor, band: float) -> tf.Tensor:
    """``[batch]``: whether there is only noise, where far more was expected. Powers are means."""
    floor = NO_SIGNAL + NO_SIGNAL_SLACK * (noise.shape[1] / band) ** 0.5
    snr, expected_snr = (tf.reduce_sum(x / noise, 1) for x in (received - noise, expected))
    return (snr < floor) & (expected_snr > OUTAGE_DEPTH * floor)
