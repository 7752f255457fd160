"""What the receiver knows about one OFDM symbol."""

from typing import NamedTuple

import tensorflow as tf


class Symbol(NamedTuple):
    """Flags and masks are 1 or 0. A stream may send data, pilots, both or nothing."""

    #: ``[batch, antenna, subcarrier]``, zero on empty subcarriers.
    received: tf.Tensor
    #: ``[batch * stream, subcarrier]``: the pilots, zero elsewhere; and the mask of the data.
    pilots: tf.Tensor
    data: tf.Tensor
    #: ``[batch, subcarrier]``: the resource elements on which no stream sends data.
    data_free: tf.Tensor
    #: ``[batch * stream]``: whether the stream has data, and whether it has data-free pilots.
    is_data: tf.Tensor
    has_pilots: tf.Tensor
    #: ``[batch * stream]``: whether the signal lets the first-order coefficient be estimated.
    resolves_first_order: tf.Tensor
    #: ``[batch * stream]``: the share of the channel's dimensions that the pilots observe.
    pilot_coverage: tf.Tensor

    @property
    def coverage(self) -> tf.Tensor:
        """``[batch * stream, 1]``: the share that pilots and data observe together."""
        return tf.maximum(self.pilot_coverage, self.is_data)[:, None]
