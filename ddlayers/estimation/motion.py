"""The estimates of how each channel changes over time: its Doppler and its CFO."""

from typing import NamedTuple

import tensorflow as tf

from ..kernels.numerics import where_example
from ..kernels.streams import mean_by_user
from .cfo_estimate import CFOEstimate
from .cfo_evidence import COHERENT_DOPPLER, DIFFERENCE_LAG, PhaseRotation, extrapolate_back
from .doppler_band import DopplerSupport
from .doppler_estimate import Centre, ChannelSnapshot, DopplerEstimate


class Observation(NamedTuple):
    """One symbol's channel estimate, in the order of the arguments of ``DopplerEstimate.add``."""

    measured: tf.Tensor
    variance: tf.Tensor
    power: tf.Tensor
    antenna_weights: tf.Tensor
    resolves_first_order: tf.Tensor


class Motion(NamedTuple):
    """Both estimates, and the Doppler support that follows from them."""

    doppler: DopplerEstimate
    cfo: CFOEstimate
    support: DopplerSupport

    def advance(self, elapsed: tf.Tensor, remember: tf.Tensor) -> "Motion":
        """As for ``DopplerEstimate``."""
        return self._replace(doppler=self.doppler.advance(elapsed, remember))

    def add(
        self,
        observation: Observation,
        certainty: tf.Tensor,
        direction: tf.Tensor,
        given: float | None,
        num_layers: int,
    ) -> "Motion":
        """The update with one symbol, which was fitted under the present support."""
        centre = Centre(direction, self.support.centre, self.support.band.intra_symbol_cfo)
        measured, variance, power, antenna_weights, resolves_first_order = observation
        doppler = self.doppler.add(*observation, centre)
        given_as = (centre.intra_symbol_cfo, direction, self.support.band.time_varying)
        cfo, sign, time_varying = (tf.cast(x, variance.dtype) for x in given_as)
        extrapolated = ChannelSnapshot(
            extrapolate_back(measured, cfo, sign), variance, 0 * time_varying + DIFFERENCE_LAG
        )
        shown = mean_by_user(self.support.spread * time_varying * resolves_first_order, num_layers)
        last = where_example(shown > COHERENT_DOPPLER, extrapolated, self.doppler.last)
        rotation = PhaseRotation.between(last, doppler.last, power, antenna_weights, num_layers)
        age, certainty = (mean_by_user(x, num_layers) for x in (last.age, certainty))
        cfo = self.cfo.add(rotation, age, direction, certainty)
        return Motion(doppler, cfo, DopplerSupport.of(doppler, cfo, given, num_layers))

    def where(self, is_trusted: tf.Tensor, old: "Motion", num_layers: int) -> "Motion":
        """These estimates in trusted streams, else ``old``. A CFO needs all its user's layers."""
        all_trusted = mean_by_user(tf.cast(is_trusted, tf.float32), num_layers) == 1
        return Motion(
            where_example(is_trusted, self.doppler, old.doppler),
            where_example(all_trusted, self.cfo, old.cfo),
            where_example(all_trusted, self.support, old.support),
        )
