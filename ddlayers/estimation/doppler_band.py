"""The band of Dopplers that each stream's filter is given.

A band that is too wide admits a little noise, and one that is too narrow loses the channel. So it
reaches out towards an offset as soon as there may be one, and lets go of the other side only when
that offset is beyond doubt. Angles are radians a symbol.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import double
from ..kernels.streams import mean_by_user
from .cfo_estimate import OffsetEstimate
from .doppler_estimate import DopplerEstimate
from .doppler_model import DopplerModel
from .kalman import Belief

#: The model's Doppler over a given one, and over an estimated one. The model resonates at 0.93 of
#: its Doppler, and predicts best with that on the peak at the edge of a Jakes spectrum.
GIVEN_MARGIN, ESTIMATED_MARGIN = 1.07, 1.06
#: Standard errors that are added to an estimated Doppler, and for the error of an offset.
ESTIMATED_DEVIATIONS, OFFSET_DEVIATIONS = 0.8, 1.0
#: Standard errors by which an estimated Doppler may be short, when it is held against a given one.
SHORTFALL_DEVIATIONS = 2.0
#: A given band is not widened beyond this, near which the symbols no longer sample it.
WIDEST_BAND = 2.6
#: The least that a spread around an offset is taken to be, as a share of that around another point.
LEAST_SPREAD = 0.3
#: The least and the most band for an offset's drift; and the most as a multiple of that offset.
DRIFT_BAND, WIDEST_DRIFT_BAND, SMALL_OFFSET_BAND = 0.12, 0.4, 3.0
#: The most, in half-widths, that states are moved in a symbol. More would amplify their noise.
MOST_SHIFT = 0.15
#: A smaller change of the centre is taken for the channel's own, and so takes the states along.
LARGEST_DRIFT = 0.008
#: The power to which the odds of a moving channel are raised: half an offset would help neither.
DECISIVENESS = 4


class DopplerBand(NamedTuple):
    """``[batch * stream]``, in double precision."""

    #: Its half-width and its centre.
    angle: tf.Tensor
    offset: tf.Tensor
    #: How probably the channel moves within a symbol, and the offset that applies there.
    moves: tf.Tensor
    inner_offset: tf.Tensor

    def readout(self, model: DopplerModel, direction: tf.Tensor) -> tf.Tensor:
        """From the state to a symbol's terms, for a filter that runs forward (1) or back (-1)."""
        return model.readout(direction * self.angle * self.moves)

    def adopt(
        self, model: DopplerModel, belief: Belief, old: "DopplerBand", direction: tf.Tensor
    ) -> Belief:
        """A belief that was formed on the ``old`` band, with its Dopplers left where they are."""
        # Following a band that narrows would amplify it too.
        stretch = tf.minimum(old.angle / self.angle, 1)
        change = old.offset - self.offset
        change -= tf.clip_by_value(change, -LARGEST_DRIFT, LARGEST_DRIFT)
        shift = tf.clip_by_value(direction * change / self.angle, -MOST_SHIFT, MOST_SHIFT)
        return belief._replace(mean=model.remap(belief.mean, stretch, shift))

    def advance(
        self,
        model: DopplerModel,
        belief: Belief,
        power: tf.Tensor,
        elapsed: tf.Tensor,
        direction: tf.Tensor,
        kept: tf.Tensor = 1.0,
    ) -> Belief:
        """``belief`` after so many symbol lengths, from the share ``kept`` of each state."""
        moved = belief.advance(model.transition(self.angle * elapsed) * kept, power)
        return moved.turned(direction * elapsed * self.offset)


class Outlook(NamedTuple):
    """What follows from the estimates of Doppler and offset, ``[batch * stream]``."""

    band: DopplerBand
    #: The offset around which the Doppler is measured.
    centre: tf.Tensor
    #: The Doppler around any offset that there may be, and its standard error.
    spread: tf.Tensor
    spread_error: tf.Tensor

    @classmethod
    def of(
        cls, doppler: DopplerEstimate, offset: OffsetEstimate, given: float | None, num_layers: int
    ) -> "Outlook":
        """``given`` is the angle of the user's ``max_doppler``."""
        measured, error, moves = doppler.posterior()
        possible, certain, apart = offset.verdict(tf.minimum(measured, given or 0.0))
        beside = 2 * (possible - apart) ** 2
        spread = tf.sqrt(tf.maximum(measured**2 - beside, (LEAST_SPREAD * measured) ** 2))
        estimated = ESTIMATED_MARGIN * (measured + ESTIMATED_DEVIATIONS * error)
        # The edges move towards the offset: the trailing one by `low`, the leading one by `high`.
        if given is None:
            angle, low = estimated, abs(apart)
            high = tf.maximum(abs(possible) - ESTIMATED_MARGIN * (measured - spread), low)
        else:
            angle = tf.zeros_like(spread) + min(GIVEN_MARGIN * given, 2 * np.pi)
            # A lopsided spectrum may still fill the given band, so that moves only as it must.
            room = tf.maximum(given - spread - SHORTFALL_DEVIATIONS * error, 0)
            low, high = (tf.maximum(abs(x) - room, 0) for x in (certain, possible))
        margin = OFFSET_DEVIATIONS * offset.error
        low, high = tf.maximum(low - margin, 0), high + tf.minimum(margin, high)
        if given is not None:
            high = tf.minimum(high, low + 2 * tf.maximum(WIDEST_BAND - angle, 0))

        # A drifting offset's estimate lags, which shows as spread, whatever the user has said.
        reach = SMALL_OFFSET_BAND * offset.reach
        lagging = tf.minimum(estimated, tf.clip_by_value(reach, DRIFT_BAND, WIDEST_DRIFT_BAND))
        least = tf.maximum(lagging, tf.minimum(reach, DRIFT_BAND))
        angle = tf.maximum(angle + (high - low) / 2, least)

        shift, moving = (mean_by_user(x, num_layers) for x in ((high + low) / 2, moves))
        shift *= tf.sign(offset.mean)
        inner = shift * moving**DECISIVENESS / (moving**DECISIVENESS + (1 - moving) ** DECISIVENESS)
        return cls(DopplerBand(*map(double, (angle, shift, moves, inner))), apart, spread, error)
