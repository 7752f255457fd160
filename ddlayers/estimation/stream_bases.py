"""The prolate basis of each stream, on that stream's own band.

Users who overlap in part have bases of different rank. The smaller ones are padded with components
that no path excites.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ..kernels.numerics import pad_to, transform_rows
from ..kernels.streams import by_stream, into_batch
from .response_basis import ResponseBasis


def times_table(x: tf.Tensor, tables: np.ndarray) -> tf.Tensor:
    """``x [batch * stream, ..., n]`` times its stream's one of ``tables [stream or 1, n, m]``."""
    if len(tables) == 1:
        return transform_rows(x, tf.constant(tables[0]))
    return into_batch(tf.einsum("bs...n,snm->bs...m", by_stream(x, len(tables)), tables))


class StreamBases:
    """``ResponseBasis`` for ``bands [stream, subcarrier]``. Tables are ``[stream or 1, ...]``."""

    def __init__(self, bands: np.ndarray, num_taps: int, first_tap: int) -> None:
        #: Only one, if all streams share it.
        self.bands = bands[:1] if (bands == bands[0]).all() else bands
        self._bases = bases = [ResponseBasis(band, num_taps, first_tap) for band in self.bands]
        self.rank = max(basis.rank for basis in bases)
        self.path_delays, self.initial_profile = bases[0].path_delays, bases[0].initial_profile
        #: ``[., component, path]``, and ``[., component, component]`` with a row for each.
        self.paths = np.zeros((len(bases), self.rank, len(self.path_delays)))
        self.initial_kl_basis = np.tile(np.eye(self.rank), (len(bases), 1, 1))
        for paths, kl_basis, basis in zip(self.paths, self.initial_kl_basis, bases, strict=True):
            paths[: basis.rank] = basis.paths.T
            kl_basis[: basis.rank, : basis.rank] = basis.initial_kl_basis.T

    def responses(self, coefficients: tf.Tensor) -> tf.Tensor:
        """As ``ResponseBasis.responses``, with the streams last in the batch."""
        return self._each(lambda basis, x: basis.responses(x[..., : basis.rank]), coefficients)

    def correlate(self, spectra: tf.Tensor) -> tf.Tensor:
        """The adjoint of :meth:`responses`."""
        return self._each(lambda basis, x: pad_to(basis.correlate(x), self.rank), spectra)

    def _each(
        self, function: Callable[[ResponseBasis, tf.Tensor], tf.Tensor], x: tf.Tensor
    ) -> tf.Tensor:
        streams = tf.unstack(by_stream(x, len(self._bases)), axis=1)
        return into_batch(tf.stack(list(map(function, self._bases, streams)), 1))
