"""What training may change in one turbo iteration. With zeros, it is the default iteration."""

from typing import NamedTuple

import tensorflow as tf

from ..detection.slot_detection import NUM_ROUNDS, RoundTuning
from ..estimation.spectrum_prior import NUM_KNOTS, SpectrumPrior

#: Each weight's size, in the order of ``Tuning``'s fields. ``TurboIteration`` explains them.
WEIGHT_SIZES = {
    "damping": NUM_ROUNDS + 1,
    "noise_scale": NUM_ROUNDS + 1,
    "admission": NUM_ROUNDS,
    "step_size": NUM_ROUNDS,
    "delay_prior": NUM_KNOTS,
    "doppler_prior": NUM_KNOTS,
    "prior_share": 2,
    "feedback_scale": 1,
    "llr_scale": 1,
}


class Tuning(NamedTuple):
    """One iteration's weights, as its steps read them."""

    rounds: RoundTuning
    spectrum: SpectrumPrior
    #: Factors on the LLRs that come from the decoder, and on those that go to it.
    feedback_scale: tf.Tensor
    llr_scale: tf.Tensor

    @classmethod
    def of(cls, weights: tf.Tensor, iteration: tf.Tensor) -> "Tuning":
        """``weights [1, iteration, value]`` hold each iteration's in a row."""
        own = tf.split(tf.gather(weights[0], iteration), list(WEIGHT_SIZES.values()))
        rounds, scales = (list(map(tf.exp, logarithms)) for logarithms in (own[:4], own[7:]))
        return cls(RoundTuning(*rounds), SpectrumPrior(*own[4:7]), *scales)
