r"""A Markov model of a channel component whose Doppler spectrum is flat up to a limit.

The state holds the component's weights on Legendre polynomials in Doppler. Time rotates them
into ever higher orders, and the model lets the last order leak away. Every state has the
component's power, so the covariance stays well scaled at any speed, down to a static channel.

.. math::
    A(\theta) = e^{\theta (J - \ell\, e e^T)}, \qquad
    J_{n-1,n} = -J_{n,n-1} = n / \sqrt{4 n^2 - 1}

is the transition over the angle :math:`\theta`, with the leak :math:`\ell` on the last state.
"""

import math

import numpy as np
import tensorflow as tf
from numpy.polynomial import legendre

from ..kernels.bases import time_shapes
from ..kernels.cfo import complex_times

#: Taylor terms for the channel within a symbol: enough up to a Doppler of one subcarrier.
NUM_TAYLOR_TERMS = 14
#: The leak that best stands in for the orders left out.
LEAK = 0.5


class DopplerModel:
    """Angles are radians of the highest Doppler, ``[batch]``, in double precision."""

    def __init__(self, order: int, fft_size: int, num_terms: int) -> None:
        self.order = order
        n = np.arange(1, order)
        rotation = np.diag(n / np.sqrt(4 * n**2 - 1), 1)
        rotation -= rotation.T
        generator = rotation - LEAK * np.diag(np.arange(order) == order - 1)
        self._rates, modes = np.linalg.eig(generator)
        self._modes = np.einsum("im,mj->mij", modes, np.linalg.inv(modes)).reshape(order, -1)
        self._nodes, shares = legendre.leggauss(order)
        norms = np.sqrt(2 * np.arange(order) + 1)
        values = legendre.legvander(self._nodes, order - 1) * norms
        self._from_nodes = shares[:, None] / 2 * values
        self._polynomials = np.linalg.solve(np.vander(self._nodes, increasing=True), values).T
        times = (np.arange(fft_size) + 0.5) / fft_size - 0.5
        shapes = time_shapes(fft_size, num_terms)
        self._taylor = np.stack(
            [
                np.outer((shapes * times**k).mean(1), np.linalg.matrix_power(rotation, k)[0])
                / math.factorial(k)
                for k in range(NUM_TAYLOR_TERMS)
            ]
        )

    def transition(self, angle: tf.Tensor) -> tf.Tensor:
        """``[batch, state, state]``: takes the state forward by a positive ``angle``."""
        decay, turn = tf.exp(angle[:, None] * self._rates.real), angle[:, None] * self._rates.imag
        weights = tf.concat([decay * tf.cos(turn), -decay * tf.sin(turn)], 1)
        flat = tf.matmul(weights, np.concatenate([self._modes.real, self._modes.imag]))
        return tf.reshape(flat, [-1, self.order, self.order])

    def remap(self, mean: tf.Tensor, stretch: tf.Tensor, shift: tf.Tensor) -> tf.Tensor:
        """The same channel's states, once its Doppler ``u`` counts as ``stretch * u + shift``."""
        nodes = stretch[:, None] * self._nodes + shift[:, None]
        powers = [tf.ones_like(nodes)]
        for _ in range(self.order - 1):
            powers.append(powers[-1] * nodes)
        matrix = self._polynomials @ tf.stack(powers, 1) @ self._from_nodes
        # State n weighs the polynomial of that order times j^n.
        turns = 1j ** np.subtract.outer(*[np.arange(self.order)] * 2)
        return complex_times(matrix * turns.real, matrix * turns.imag, mean)

    def readout(self, angle: tf.Tensor) -> tf.Tensor:
        """``[batch, term, state]``: the state at a symbol's centre to the symbol's terms.

        ``angle`` spans the symbol, and is negative when the filter runs back in time.
        """
        total = tf.constant(self._taylor[-1:])
        for coefficient in self._taylor[-2::-1]:
            total = total * angle[:, None, None] + coefficient
        return total
