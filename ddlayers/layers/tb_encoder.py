"""The transport block's encoder of TS 38.212, for every code rate and redundancy version."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .. import checks
from ..checks import inputs
from ..coding.transport_code import transport_code
from ..kernels.numerics import pad_to
from ..nr.gold import gold_sequence
from ..nr.identities import LARGEST_IDENTITIES, unless_zero
from ..nr.ulsch import ULSCH, quantised_size
from .base.layer import Layer, register
from .base.transport_block import check_blocks, shaped_like, versions


def _seeds(name: str, values: Any) -> list[int]:
    largest = getattr(LARGEST_IDENTITIES, name)
    return [checks.integer(name, x, 0, largest) for x in (values if np.ndim(values) else [values])]


@register
class TBEncoder(Layer):
    """Takes the place of ``sionna.phy.nr.TBEncoder``, with every rate and redundancy version.

    It attaches the CRCs, divides the block, encodes it with the LDPC code, reads the circular
    buffer, interleaves and scrambles (TS 38.212 6.2). The buffer is not limited. The manual lists
    where Sionna's encoder departs from the standard; elsewhere version 0 equals Sionna's output.

    Parameters
    ----------
    target_tb_size
        The bits in a block. Zeros pad them to the next size that the standard has.
    num_coded_bits
        The bits that are sent: a multiple of ``num_bits_per_symbol * num_layers``.
    target_coderate
        The MCS's rate, which decides the base graph. Keep it for a retransmission that has another
        ``num_coded_bits``.
    num_bits_per_symbol, num_layers
        Of the modulation, and of each user.
    n_rnti, n_id
        The scrambling's seeds: two numbers, or two lists with one for each user.
    channel_type, codeword_index
        ``"PUSCH"``; or ``"PDSCH"``, whose second codeword has the index 1.
    use_scrambler
        Whether to scramble.
    verbose
        Print the sizes.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    bits : [batch, num_tx, target_tb_size], real
        Zeros and ones. A single user needs no axis.
    rv : scalar, [num_tx] or [batch, num_tx], int
        The redundancy version, 0 to 3.

    Output
    ------
    coded : [batch, num_tx, num_coded_bits], real
        The bits for the mapper. No gradient passes.
    """

    def __init__(
        self,
        target_tb_size: int,
        num_coded_bits: int,
        target_coderate: float,
        num_bits_per_symbol: int,
        num_layers: int = 1,
        n_rnti: int | Sequence[int] = 1,
        n_id: int | Sequence[int] = 1,
        channel_type: str = "PUSCH",
        codeword_index: int = 0,
        use_scrambler: bool = True,
        verbose: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.target_tb_size = checks.integer("target_tb_size", target_tb_size, 1)
        self.target_coderate = checks.number("target_coderate", target_coderate, 1e-3, 1)
        self.num_bits_per_symbol = checks.integer("num_bits_per_symbol", num_bits_per_symbol, 1, 10)
        self.num_layers = checks.integer("num_layers", num_layers, 1, 8)
        self.num_coded_bits = checks.integer("num_coded_bits", num_coded_bits, 1)
        self.n_rnti, self.n_id = _seeds("n_rnti", n_rnti), _seeds("n_id", n_id)
        if len(self.n_rnti) != len(self.n_id):
            raise ValueError(
                f"n_rnti={n_rnti!r} and n_id={n_id!r} count different users. Pass one of each for "
                "every user."
            )
        self.channel_type = checks.choice("channel_type", channel_type, ("PUSCH", "PDSCH"))
        indices, meaning = (0, 1)[: 1 + (channel_type == "PDSCH")], f"(on the {channel_type})"
        self.codeword_index = checks.choice("codeword_index", codeword_index, indices, meaning)
        self.use_scrambler = checks.flag("use_scrambler", use_scrambler)
        self.verbose = checks.flag("verbose", verbose)
        self._ulsch = self._sizes()
        self._code = transport_code(self._ulsch, True)
        seeds = 2**15 * np.array(self.n_rnti) + 2**14 * self.codeword_index + np.array(self.n_id)
        self._flips = self.use_scrambler * gold_sequence(seeds, self.n).numpy()
        if verbose:
            print(
                f"{self.tb_size} bits in {self.num_cbs} code blocks of base graph "
                f"{self._ulsch.base_graph}, sent as {self.n} bits"
            )

    def _sizes(self) -> ULSCH:
        information, rate = self.target_tb_size, self.target_coderate
        while (size := quantised_size(information, rate)) < self.target_tb_size:
            information += 8
        ulsch = ULSCH(size, self.num_coded_bits, rate, self.num_bits_per_symbol, self.num_layers)
        unit, count = self.num_bits_per_symbol * self.num_layers, ulsch.num_code_blocks
        if self.num_coded_bits % unit or self.num_coded_bits < unit * count:
            raise ValueError(
                f"num_coded_bits={self.num_coded_bits} does not give each of {count} code blocks "
                f"whole symbols on every layer. Pass a multiple of {unit}, from {unit * count} on."
            )
        return ulsch

    @property
    def k(self) -> int:
        """The bits in the input."""
        return self.target_tb_size

    @property
    def n(self) -> int:
        """The bits in the output."""
        return self.num_coded_bits

    @property
    def tb_size(self) -> int:
        """The standard's size, to which the input is padded."""
        return self._ulsch.tb_size

    @property
    def coderate(self) -> float:
        """``tb_size`` over ``n``."""
        return self.tb_size / self.n

    @property
    def num_cbs(self) -> int:
        """The number of code blocks."""
        return self._ulsch.num_code_blocks

    @property
    def num_tx(self) -> int:
        """The number of users."""
        return len(self.n_rnti)

    def call(self, bits: tf.Tensor, rv: Any = 0) -> tf.Tensor:
        return self._run(bits, unless_zero(rv))

    def _check(self, bits: Any, rv: Any) -> None:
        check_blocks("bits", bits, self.num_tx, self.k, rv)
        inputs.binary_input("bits", bits)

    def _compute(self, bits: tf.Tensor, rv: tf.Tensor | None) -> tf.Tensor:
        rv, is_valid = versions(rv, bits)
        is_valid &= tf.reduce_all(inputs.is_integer_up_to(bits, 1), -1)
        blocks = pad_to(tf.reshape(tf.stop_gradient(bits), [-1, self.k]), self.tb_size)
        coded = tf.reshape(self._code.encode(blocks, rv), [-1, self.num_tx, self.n])
        return shaped_like(bits, abs(coded - self._flips), is_valid)

    def _encode(self, name: str) -> Any:
        value = super()._encode(name)
        return list(value) if name in ("n_rnti", "n_id") else value
