"""What another detector is given: a slot on which each subcarrier stands alone, in white noise.

The ICI of the soft decisions is subtracted, and the noise's whitening filter is applied to the
signal and to the channel alike. Each antenna is then scaled back to its own noise power, so on a
link with white noise the units are those of the input.
"""

from typing import NamedTuple

import tensorflow as tf

from ..detection.slot_detection import Detection
from ..estimation.channel_fit import LEAST_NOISE
from ..estimation.slot_basis import SymbolSet
from ..grid.layout import split_streams, to_centred
from ..kernels.equalization import interferers
from ..kernels.numerics import abs2, scale, shifted
from ..kernels.streams import for_each_stream, sum_streams, unfold_symbols


class WithoutICI(NamedTuple):
    """The arguments of Sionna's detectors, for one receiver that has all antennas."""

    y: tf.Tensor
    h_hat: tf.Tensor
    #: Includes each stream's ICI that its uncertain decisions leave.
    err_var: tf.Tensor
    no: tf.Tensor


def without_ici(
    symbols: SymbolSet, found: Detection, floor: tf.Tensor, level: tf.Tensor
) -> WithoutICI:
    """``floor [batch, antenna]`` is the noise of the signal divided by its ``level``."""
    frame, count, sent = symbols.basis.frame, symbols.num_streams, found.decisions.sent
    h = found.responses[:, :, 0]
    y = found.residual + sum_streams(h * sent.mean[:, None], count)
    spilled = sent.variance[:, None] * tf.reduce_sum(abs2(found.responses[:, :, 1:]), 2)
    ici = tf.reshape(interferers(tf.reshape(spilled, [-1, frame.fft_size])), [-1, *h.shape[1:]])
    error = ici + for_each_stream(found.disturbance - 1, count)[..., None] / count

    no = tf.maximum(floor, LEAST_NOISE) * level**2
    amplitude = tf.sqrt(no)[..., None, None]
    y = to_centred(scale(amplitude, unfold_symbols(y, frame.num_symbols)), symbols.basis.ramp)
    amplitude = for_each_stream(amplitude, count)
    h, error = (unfold_symbols(x, frame.num_symbols, count) for x in (h, error))
    h = to_centred(scale(amplitude, h), symbols.basis.ramp)
    error = shifted(amplitude**2 * error, frame.fft_size // 2)
    h, error = (split_streams(x, y[:, None], frame.stream_shape) for x in (h, error))
    y, h, error = (frame.effective(x) for x in (y[:, None], h, error))
    return WithoutICI(y, h, error, no[:, None])
