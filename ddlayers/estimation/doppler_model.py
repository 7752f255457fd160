r"""A state-space model of a channel component whose Doppler spectrum is flat up to a limit.

The state holds the component's weights on Legendre polynomials in Doppler. Over time the weights
move to ever higher orders, and the model truncates that by damping the last order. Every state has
the component's power, so the covariance stays well scaled at any speed, down to a static channel.

.. math::
    A(\theta) = e^{\theta (J - \ell\, e e^T)}, \qquad
    J_{n-1,n} = -J_{n,n-1} = n / \sqrt{4 n^2 - 1}

is the transition over the phase :math:`\theta` of the highest Doppler, with the damping
:math:`\ell`.
"""

import math

import numpy as np
import tensorflow as tf
from numpy.polynomial import legendre

from ..kernels.bases import legendre_basis
from ..kernels.cfo import complex_times

#: Taylor terms for the channel within a symbol: enough up to a Doppler of one subcarrier.
NUM_TAYLOR_TERMS = 14
#: The damping that best approximates the truncated orders.
LEAK = 0.5


class DopplerModel:
    """Dopplers are normalised, ``[batch]``, in double precision."""

    def __init__(self, order: int, fft_size: int, num_legendre: int) -> None:
        self.order = order
        n = np.arange(1, order)
        rotation = np.diag(n / np.sqrt(4 * n**2 - 1), 1)
        rotation -= rotation.T
        generator = rotation - LEAK * np.diag(np.arange(order) == order - 1)
        self._rates, modes = np.linalg.eig(generator)
        self._modes = np.einsum("im,mj->mij", modes, np.linalg.inv(modes)).reshape(order, -1)
        self._nodes, node_weights = legendre.leggauss(order)
        norms = np.sqrt(2 * np.arange(order) + 1)
        values = legendre.legvander(self._nodes, order - 1) * norms
        self._from_nodes = node_weights[:, None] / 2 * values
        self._polynomials = np.linalg.solve(np.vander(self._nodes, increasing=True), values).T
        times = (np.arange(fft_size) + 0.5) / fft_size - 0.5
        shapes = legendre_basis(fft_size, num_legendre)
        self._taylor = np.stack(
            [
                np.outer((shapes * times**k).mean(1), np.linalg.matrix_power(rotation, k)[0])
                / math.factorial(k)
                for k in range(NUM_TAYLOR_TERMS)
            ]
        )

    def transition(self, doppler: tf.Tensor) -> tf.Tensor:
        """``[batch, state, state]``. ``doppler`` is positive, and multiplied by the time."""
        decay, phase = (
            tf.exp(doppler[:, None] * self._rates.real),
            doppler[:, None] * self._rates.imag,
        )
        weights = tf.concat([decay * tf.cos(phase), -decay * tf.sin(phase)], 1)
        flat = tf.matmul(weights, np.concatenate([self._modes.real, self._modes.imag]))
        return tf.reshape(flat, [-1, self.order, self.order])

    def remap(self, mean: tf.Tensor, stretch: tf.Tensor, shift: tf.Tensor) -> tf.Tensor:
        """The same channel's state after its Doppler axis ``u`` becomes ``stretch * u + shift``."""
        nodes = stretch[:, None] * self._nodes + shift[:, None]
        powers = [tf.ones_like(nodes)]
        for _ in range(self.order - 1):
            powers.append(powers[-1] * nodes)
        matrix = self._polynomials @ tf.stack(powers, 1) @ self._from_nodes
        # State n weighs the polynomial of that order times j^n.
        factors = 1j ** np.subtract.outer(*[np.arange(self.order)] * 2)
        return complex_times(matrix * factors.real, matrix * factors.imag, mean)

    def readout(self, doppler: tf.Tensor) -> tf.Tensor:
        """``[batch, order, state]``: from a symbol's central state to Legendre coefficients.

        ``doppler`` is negative when the filter runs backward in time.
        """
        total = tf.constant(self._taylor[-1:])
        for coefficient in self._taylor[-2::-1]:
            total = total * doppler[:, None, None] + coefficient
        return total
