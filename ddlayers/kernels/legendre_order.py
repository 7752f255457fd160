"""How many Legendre coefficients describe the channel within a symbol."""

import math

#: The most Legendre coefficients. Each costs FFTs.
MAX_LEGENDRE = 6
#: The power of a Jakes spectrum's high orders, over that of a tone at its edge.
JAKES_SHARE = 0.35
#: The equaliser's CG steps may omit this many times as much power as the channel model does.
SOLVER_SLACK = 30


def polynomial_tolerance(num_bits: float) -> float:
    """The relative power that the model may omit: well under the noise that the QAM tolerates."""
    return 10 ** (-3.5 - 0.4 * num_bits)


def legendre_count(doppler: float, tolerance: float) -> int:
    """The coefficients that omit less than ``tolerance`` at this normalised Doppler."""

    def power(order: int) -> float:
        odd_factorial = math.prod(range(1, 2 * order + 2, 2))
        return JAKES_SHARE * (2 * order + 1) * ((doppler / 2) ** order / odd_factorial) ** 2

    return next(
        (order for order in range(2, MAX_LEGENDRE) if power(order) < tolerance), MAX_LEGENDRE
    )


def legendre_counts(doppler: float, num_bits: float) -> tuple[int, int]:
    """For the channel model and for the equaliser, at ``num_bits`` of payload in a QAM symbol."""
    tolerance = polynomial_tolerance(num_bits)
    return legendre_count(doppler, tolerance), legendre_count(doppler, SOLVER_SLACK * tolerance)
