"""What the detector hands to the slot estimator."""

from typing import NamedTuple

import tensorflow as tf

from .channel_fit import SoftSymbols


class Evidence(NamedTuple):
    """What some symbols say about the channel. They lie in the batch."""

    #: The present estimate's, and the signal less these applied to the means of ``sent``.
    responses: tf.Tensor
    residual: tf.Tensor
    sent: SoftSymbols
    #: ``[batch * symbol * stream, subcarrier]``: each one's weight in the fit, and its Fisher
    #: information over a pilot's.
    admitted: tf.Tensor
    certainty: tf.Tensor
    #: ``[batch * symbol, 1]``: the noise over all that disturbs the symbol.
    weight: tf.Tensor
