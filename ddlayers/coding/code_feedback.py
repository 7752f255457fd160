"""Decoded bits as virtual pilots, where a codeword fills one OFDM symbol."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GEncoder

from .. import private_names
from ..grid.frame import Frame
from ..kernels.qam import SquareQAM
from .ldpc import ResumableDecoder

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


class CodeFeedback:
    """Soft symbols from Sionna's 5G LDPC decoder, in the kernels' order."""

    def __init__(self, encoder: Any, frame: Frame, qam: SquareQAM, precision: str) -> None:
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
        self._qam, self._bins, self._n = qam, frame.bins, encoder.n
        self._elements = np.zeros(frame.fft_size, int)
        self._elements[frame.bins] = np.arange(len(frame.bins))
        self._decoder = ResumableDecoder(encoder, precision)

    def __call__(self, symbols: tf.Tensor, precision: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        llr = self._qam.llr(*(tf.gather(x, self._bins, axis=1) for x in (symbols, precision)))
        decoded = self._decoder.decode(tf.reshape(llr, [-1, self._n]), NUM_DECODER_ITERATIONS)
        moments = self._qam.posterior_from_llr(tf.reshape(decoded.coded_llr, [-1, self._length]))
        mean, variance = (tf.gather(x, self._elements, axis=1) for x in moments)
        return tf.ensure_shape(mean, symbols.shape), tf.ensure_shape(variance, symbols.shape)
