"""The Doppler support that each stream's Kalman filter assumes.

The filter assumes a flat spectrum over a band of Dopplers. Too wide a band admits some noise, but
too narrow a band loses the channel. So a plausible CFO already extends the near edge, and the far
edge moves only once the CFO is significant. All frequencies are normalised.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import double
from ..kernels.streams import mean_by_user
from .cfo_estimate import CFOEstimate
from .doppler_estimate import DopplerEstimate
from .doppler_model import DopplerModel
from .kalman import KalmanState

#: The model's Doppler over a given one, and over an estimated one. The model resonates at 0.93 of
#: its Doppler, and predicts best with that on the peak at the edge of a Jakes spectrum.
GIVEN_MARGIN, ESTIMATED_MARGIN = 1.07, 1.06
#: Standard errors that are added to an estimated Doppler, and to the band for the CFO's error.
ESTIMATED_DEVIATIONS, CFO_DEVIATIONS = 0.8, 1.0
#: Standard errors that are added to an estimated Doppler before comparing it with a given one.
SHORTFALL_DEVIATIONS = 2.0
#: A given band is not widened beyond this half-width, which is close to the symbol rate's limit.
WIDEST_BAND = 2.6
#: The least spread around a CFO, as a share of the spread that was measured around another centre.
LEAST_SPREAD = 0.3
#: The least and the largest half-width for a drifting CFO, and the largest as a multiple of the
#: CFO.
DRIFT_BAND, WIDEST_DRIFT_BAND, SMALL_CFO_BAND = 0.12, 0.4, 3.0
#: The largest shift of the states in one symbol, in half-widths. More would amplify their noise.
MOST_SHIFT = 0.15
#: A smaller change of the centre counts as a real drift, so the states are not shifted for it.
LARGEST_DRIFT = 0.008
#: The exponent on the odds of a time-varying channel, since half a CFO fits neither hypothesis.
DECISIVENESS = 4


class DopplerBand(NamedTuple):
    """``[batch * stream]``, in double precision."""

    #: The band's half-width and its centre.
    half_width: tf.Tensor
    cfo: tf.Tensor
    #: The probability that the channel varies within a symbol, and the CFO that applies there.
    time_varying: tf.Tensor
    intra_symbol_cfo: tf.Tensor

    def readout(self, model: DopplerModel, direction: tf.Tensor) -> tf.Tensor:
        """Maps the state to Legendre coefficients, going forward (1) or backward (-1)."""
        return model.readout(direction * self.half_width * self.time_varying)

    def adopt(
        self,
        model: DopplerModel,
        kalman_state: KalmanState,
        old: "DopplerBand",
        direction: tf.Tensor,
    ) -> KalmanState:
        """A state that refers to the ``old`` band, expressed on this band."""
        # Stretching the states onto a narrower band would amplify their noise too.
        stretch = tf.minimum(old.half_width / self.half_width, 1)
        change = old.cfo - self.cfo
        change -= tf.clip_by_value(change, -LARGEST_DRIFT, LARGEST_DRIFT)
        shift = tf.clip_by_value(direction * change / self.half_width, -MOST_SHIFT, MOST_SHIFT)
        return kalman_state._replace(mean=model.remap(kalman_state.mean, stretch, shift))

    def advance(
        self,
        model: DopplerModel,
        kalman_state: KalmanState,
        power: tf.Tensor,
        elapsed: tf.Tensor,
        direction: tf.Tensor,
        kept: tf.Tensor = 1.0,
    ) -> KalmanState:
        """Predict over ``elapsed`` symbol lengths, after scaling each state by ``kept``."""
        moved = kalman_state.advance(model.transition(self.half_width * elapsed) * kept, power)
        return moved.rotated(direction * elapsed * self.cfo)


class DopplerSupport(NamedTuple):
    """The band and the spread for the estimated Doppler and CFO, ``[batch * stream]``."""

    band: DopplerBand
    #: The CFO around which the Doppler is measured.
    centre: tf.Tensor
    #: The Doppler spread around any plausible CFO, and its standard error.
    spread: tf.Tensor
    spread_error: tf.Tensor

    @classmethod
    def of(
        cls, doppler: DopplerEstimate, cfo: CFOEstimate, given: float | None, num_layers: int
    ) -> "DopplerSupport":
        """``given`` is the user's ``max_doppler``, normalised."""
        measured, error, time_varying = doppler.posterior()
        possible, certain, separated = cfo.hypothesis_test(tf.minimum(measured, given or 0.0))
        beside = 2 * (possible - separated) ** 2
        spread = tf.sqrt(tf.maximum(measured**2 - beside, (LEAST_SPREAD * measured) ** 2))
        estimated = ESTIMATED_MARGIN * (measured + ESTIMATED_DEVIATIONS * error)
        # Both edges move towards the CFO: the far one by `low`, and the near one by `high`.
        if given is None:
            half_width, low = estimated, abs(separated)
            high = tf.maximum(abs(possible) - ESTIMATED_MARGIN * (measured - spread), low)
        else:
            half_width = tf.zeros_like(spread) + min(GIVEN_MARGIN * given, 2 * np.pi)
            # An asymmetric spectrum may still fill the given band, so the band moves only if it
            # must.
            room = tf.maximum(given - spread - SHORTFALL_DEVIATIONS * error, 0)
            low, high = (tf.maximum(abs(x) - room, 0) for x in (certain, possible))
        margin = CFO_DEVIATIONS * cfo.error
        low, high = tf.maximum(low - margin, 0), high + tf.minimum(margin, high)
        if given is not None:
            high = tf.minimum(high, low + 2 * tf.maximum(WIDEST_BAND - half_width, 0))

        # The estimate of a drifting CFO lags, which looks like spread even if the user gave none.
        reach = SMALL_CFO_BAND * cfo.reach
        lagging = tf.minimum(estimated, tf.clip_by_value(reach, DRIFT_BAND, WIDEST_DRIFT_BAND))
        least = tf.maximum(lagging, tf.minimum(reach, DRIFT_BAND))
        half_width = tf.maximum(half_width + (high - low) / 2, least)

        shift, probability = (mean_by_user(x, num_layers) for x in ((high + low) / 2, time_varying))
        shift *= tf.sign(cfo.mean)
        varying, constant = probability**DECISIVENESS, (1 - probability) ** DECISIVENESS
        intra_symbol_cfo = shift * varying / (varying + constant)
        band = DopplerBand(*map(double, (half_width, shift, time_varying, intra_symbol_cfo)))
        return cls(band, separated, spread, error)
