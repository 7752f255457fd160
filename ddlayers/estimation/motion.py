"""What the tracker knows of each channel's change in time: its Doppler and its offset."""

from typing import NamedTuple

import tensorflow as tf

from ..kernels.numerics import where_example
from ..kernels.streams import mean_by_user
from .cfo_estimate import OffsetEstimate
from .cfo_evidence import COHERENT_ANGLE, GLANCE, Turn, glance_back
from .doppler_band import Outlook
from .doppler_estimate import Centre, DopplerEstimate, Sighting


class Motion(NamedTuple):
    """Both estimates, and what follows from them."""

    doppler: DopplerEstimate
    offset: OffsetEstimate
    outlook: Outlook

    def advance(self, elapsed: tf.Tensor, remember: tf.Tensor) -> "Motion":
        """As for ``DopplerEstimate``."""
        return self._replace(doppler=self.doppler.advance(elapsed, remember))

    def add(
        self,
        seen: tuple[tf.Tensor, ...],
        certainty: tf.Tensor,
        direction: tf.Tensor,
        given: float | None,
        num_layers: int,
    ) -> "Motion":
        """``seen`` are the arguments of ``DopplerEstimate.add``, fitted under this outlook."""
        centre = Centre(direction, self.outlook.centre, self.outlook.band.inner_offset)
        measured, variance, power, shares, resolves_slope = seen
        doppler = self.doppler.add(measured, variance, power, shares, resolves_slope, centre)
        given_as = (centre.inner_offset, direction, self.outlook.band.moves)
        offset, sign, moves = (tf.cast(x, variance.dtype) for x in given_as)
        glance = Sighting(glance_back(measured, offset, sign), variance, 0 * moves + GLANCE)
        shown = mean_by_user(self.outlook.spread * moves * resolves_slope, num_layers)
        last = where_example(shown > COHERENT_ANGLE, glance, self.doppler.last)
        turn = Turn.between(last, doppler.last, power, shares, num_layers)
        age, certainty = (mean_by_user(x, num_layers) for x in (last.age, certainty))
        offset = self.offset.add(turn, age, direction, certainty)
        return Motion(doppler, offset, Outlook.of(doppler, offset, given, num_layers))

    def where(self, is_trusted: tf.Tensor, old: "Motion", num_layers: int) -> "Motion":
        """This in the trusted streams, and else ``old``. A user's offset needs all their layers."""
        all_trusted = mean_by_user(tf.cast(is_trusted, tf.float32), num_layers) == 1
        return Motion(
            where_example(is_trusted, self.doppler, old.doppler),
            where_example(all_trusted, self.offset, old.offset),
            where_example(all_trusted, self.outlook, old.outlook),
        )
