"""What the receiver has of one OFDM symbol."""

from typing import NamedTuple

import tensorflow as tf


class Symbol(NamedTuple):
    """Flags and masks are 1 or 0. A stream may send data, pilots, both or nothing."""

    #: ``[batch, antenna, subcarrier]``, zero on empty subcarriers.
    received: tf.Tensor
    #: ``[batch * stream, subcarrier]``: zero off the pilots, and the mask of the data.
    pilots: tf.Tensor
    data: tf.Tensor
    #: ``[batch, subcarrier]``: where no stream has data.
    clear: tf.Tensor
    #: ``[batch * stream]``: whether there are any data, and any pilots in the clear.
    is_data: tf.Tensor
    has_pilots: tf.Tensor
    #: ``[batch * stream]``: whether what was sent tells a change within the symbol from a delay.
    resolves_slope: tf.Tensor
    #: ``[batch * stream]``: the share of the channel's dimensions that the pilots alone can see.
    pilot_coverage: tf.Tensor
    #: ``[batch * stream, subcarrier * bit]``: LLRs of the data that a decoder has found, if any.
    prior: tf.Tensor | None = None

    @property
    def coverage(self) -> tf.Tensor:
        """``[batch * stream, 1]``: that share for pilots and data together."""
        return tf.maximum(self.pilot_coverage, self.is_data)[:, None]
