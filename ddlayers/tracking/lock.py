r"""The lock detector: whether the decision-directed loop still follows the channel.

Decisions fit a channel that is rotated by 90 degrees as well as the true one, so the data alone
cannot reveal a cycle slip. A symbol is flagged as lost for any of three reasons. Each test compares
an error with the channel's power.

- The symbol is an *outlier*: its residual, its innovation or the energy of its decisions exceeds
  what the model explains. The filter rejects a gross outlier. A smaller one may have misled the
  filter, which is then *suspect*.
- The filter is *out of lock*: since the last pilots, a prediction was too poor to rule out a cycle
  slip.
- The last pilots *contradicted* the filter: a phase error of the whole band made :math:`\|y - \hat
  H x\|^2` far exceed the noise and the prediction's variance, though the data had raised no flag.
  The flag stays until later pilots confirm the channel.
"""

from typing import NamedTuple

import tensorflow as tf

from ..detection.joint_detection import Detection
from ..detection.symbol import Symbol
from ..estimation.kalman import KalmanState, trace
from ..kernels.numerics import abs2

# Each limit trades false alarms, which cost good symbols, against faults that pass unseen.
#: The unexplained share of the power that makes an outlier up to 16-QAM, and a gross one.
OUTLIER, GROSS_OUTLIER = 0.1, 0.3
#: The prediction's relative error that ends the lock: always, and after a rejected symbol.
LOSS_OF_LOCK, LOSS_OF_LOCK_AFTER_GAP = 0.35, 0.04
#: The pilots' relative excess innovation that contradicts. A cycle slip of 90 degrees gives 2.
CONTRADICTION = 0.5
#: The factor by which the noise in one symbol may exceed its mean.
NOISE_SLACK = 1.3
#: Beyond QPSK, the residual may keep this multiple of the prediction's variance.
UNFINISHED_SLACK = 6.0
#: The factor by which an innovation from decisions may exceed its variance.
DECISION_SLACK = 8.0
#: Standard deviations by which the decisions' energy may be off.
ENERGY_SLACK = 2.5
#: A symbol holds only noise under this SNR, plus this many deviations of its measurement.
NO_SIGNAL, NO_SIGNAL_SLACK = 0.1, 3.0
#: Such a symbol is an outage only if this many times more power was expected.
OUTAGE_DEPTH = 4.0


class Lock(NamedTuple):
    """Flags ``[batch * stream]``, 1 or 0."""

    #: The last symbol was a gross outlier, and the filter left it out.
    rejected: tf.Tensor
    #: Since the last pilots, the filter was updated with an outlier.
    suspect: tf.Tensor
    out_of_lock: tf.Tensor
    contradicted: tf.Tensor
    #: The last symbol carried pilots alone.
    on_pilots: tf.Tensor

    @classmethod
    def locked(cls, like: tf.Tensor) -> "Lock":
        """The state with no flag raised."""
        return cls(*[tf.zeros_like(like)] * len(cls._fields))

    @property
    def is_lost(self) -> tf.Tensor:
        """Whether the last symbol's decisions are unreliable."""
        return tf.reduce_max([self.rejected, self.suspect, self.out_of_lock, self.contradicted], 0)

    def update(
        self,
        symbol: Symbol,
        error: tf.Tensor,
        unexplained: tf.Tensor,
        excess_innovation: tf.Tensor,
        num_bits: int,
    ) -> "Lock":
        """The flags after one more symbol. The arguments are relative to each stream's power.

        ``error`` is the prediction's variance. ``unexplained`` comes from the data, and
        ``excess_innovation`` from the pilots.
        """

        def exceeds(share: tf.Tensor, limit: tf.Tensor) -> tf.Tensor:
            return tf.cast(share > limit, share.dtype)

        limit = LOSS_OF_LOCK + self.rejected * (LOSS_OF_LOCK_AFTER_GAP - LOSS_OF_LOCK)
        out_of_lock, pilots = tf.maximum(self.out_of_lock, exceeds(error, limit)), symbol.has_pilots
        contradicts = (
            pilots
            * (1 - out_of_lock)
            * (1 - self.suspect)
            * exceeds(excess_innovation, CONTRADICTION)
        )
        # Only a burst's first symbol tests the decision-directed estimate.
        stands = self.contradicted * (1 - pilots * (1 - self.on_pilots))
        # Denser constellations explain more of a wrong channel.
        outlier = symbol.is_data * exceeds(unexplained, OUTLIER * min(4 / num_bits, 1))
        rejected = symbol.is_data * exceeds(unexplained, GROSS_OUTLIER)
        return Lock(
            rejected,
            tf.maximum(self.suspect * (1 - pilots), outlier - rejected),
            out_of_lock * (1 - pilots),
            tf.maximum(stands, contradicts),
            pilots * (1 - symbol.is_data),
        )


def unexplained_change(
    detection: Detection, prior: KalmanState, data: tf.Tensor, band: float
) -> tf.Tensor:
    """For each stream, the excess of its innovation and of its decisions' energy."""
    fit, sent = detection.fit, detection.decisions.sent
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
    """``[batch]``: the residual's power beyond the noise and the fit's remaining error."""
    unfinished = UNFINISHED_SLACK * predicted_error if num_bits > 2 else 0.0
    return tf.reduce_mean(tf.maximum(shown_noise - NOISE_SLACK * noise - unfinished, 0), 1)


def is_outage(received: tf.Tensor, expected: tf.Tensor, noise: tf.Tensor, band: float) -> tf.Tensor:
    """``[batch]``: whether there is only noise, where far more was expected. Powers are means."""
    floor = NO_SIGNAL + NO_SIGNAL_SLACK * (noise.shape[1] / band) ** 0.5
    snr, expected_snr = (tf.reduce_sum(x / noise, 1) for x in (received - noise, expected))
    return (snr < floor) & (expected_snr > OUTAGE_DEPTH * floor)
