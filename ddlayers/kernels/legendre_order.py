"""How many polynomial terms a channel needs within a symbol."""

import math

#: The most polynomial terms within a symbol. Each costs FFTs.
MAX_TERMS = 6
#: The power of a Jakes spectrum's high terms, over that of a tone at its edge.
JAKES_SHARE = 0.35
#: An equaliser's steps may leave out this many times as much of the channel as its model does.
SOLVER_SLACK = 30


def polynomial_tolerance(num_bits: float) -> float:
    """The power that the terms may leave out: well under the noise that the QAM can bear."""
    return 10 ** (-3.5 - 0.4 * num_bits)


def terms_needed(angle: float, tolerance: float) -> int:
    """Polynomial terms that leave under ``tolerance`` of the power of a symbol of this angle."""

    def power(term: int) -> float:
        odd_factorial = math.prod(range(1, 2 * term + 2, 2))
        return JAKES_SHARE * (2 * term + 1) * ((angle / 2) ** term / odd_factorial) ** 2

    return next((term for term in range(2, MAX_TERMS) if power(term) < tolerance), MAX_TERMS)
