"""Decoded bits as virtual pilots, where a codeword fills one OFDM symbol."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GEncoder

from .. import private_names
from ..grid.frame import Frame
from ..kernels.constellation import Modulation
from .ldpc import ResumableDecoder, buffer_variables

#: Belief-propagation steps inside the symbol loop; the user's own decoder finishes the work.
NUM_DECODER_ITERATIONS = 10


def encoder_to_config(encoder: LDPC5GEncoder) -> dict[str, Any]:
    """The arguments of Sionna's encoder."""
    bits = encoder.num_bits_per_symbol
    bits = bits if bits is None else int(bits)
    return {
        "k": int(encoder.k),
        "n": int(encoder.n),
        "num_bits_per_symbol": bits,
        "bg": private_names.read(encoder, "bg"),
    }


def sent_variables(encoder: LDPC5GEncoder) -> np.ndarray:
    """The variable node of each bit that Sionna's encoder sends."""
    sent = buffer_variables(encoder)[: encoder.n]
    return sent if encoder.num_bits_per_symbol is None else sent[np.asarray(encoder.out_int)]


class CodeFeedback:
    """Extrinsic LLRs from Sionna's 5G LDPC decoder, in the kernels' order."""

    def __init__(self, encoder: Any, frame: Frame, qam: Modulation) -> None:
        if not isinstance(encoder, LDPC5GEncoder):
            raise TypeError(
                f"encoder is a {type(encoder).__name__}. Pass the link's LDPC5GEncoder, or None."
            )
        frame.require_separate_pilots("an encoder", "pass encoder=None")
        self._length = len(frame.bins) * qam.num_bits
        if self._length % encoder.n:
            raise ValueError(
                f"The encoder's codewords have n={encoder.n} bits, but an OFDM symbol carries "
                f"{self._length}. Decoded bits can be pilots only if whole codewords fill a "
                "symbol: change n, or pass encoder=None."
            )
        self._n = encoder.n
        #: Each coded bit's place among a symbol's LLRs, and the inverse.
        self._places = (frame.bins[:, None] * qam.num_bits + np.arange(qam.num_bits)).ravel()
        self._coded_bits = np.zeros(frame.fft_size * qam.num_bits, int)
        self._coded_bits[self._places] = np.arange(self._length)
        self._decoder = ResumableDecoder(encoder, sent_variables(encoder))

    def __call__(self, llr: tf.Tensor) -> tf.Tensor:
        """Both are ``[row, subcarrier * bit]``. No gradient passes."""
        coded = tf.reshape(tf.gather(llr, self._places, axis=1), [-1, self._n])
        extrinsic = self._decoder.decode(tf.stop_gradient(coded), NUM_DECODER_ITERATIONS).extrinsic
        extrinsic = tf.stop_gradient(tf.reshape(extrinsic, [-1, self._length]))
        return tf.ensure_shape(tf.gather(extrinsic, self._coded_bits, axis=1), llr.shape)
