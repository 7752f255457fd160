"""The parameters of one SRS resource."""

from dataclasses import dataclass, fields
from typing import Any

from ..checks import choice, integer, number
from .sequences import HOPPING_MODES
from .tables import BANDWIDTHS, NUM_CYCLIC_SHIFTS

_PERIODS = (1, 2, 4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320, 640, 1280, 2560)
_POWER_BOOST_RANGE = (-60.0, 60.0)

# Parts of the standard that are left out, by the field and value that ask for them.
_LEFT_OUT = {
    ("num_ports", 8): ("8-port SRS", "1, 2 or 4 ports"),
    ("resource_type", "positioning"): (
        "Positioning SRS (the staggered comb, k_offset)",
        "'periodic', 'semi-persistent' or 'aperiodic'",
    ),
    ("hopping", "cyclicShiftHopping"): (
        "Cyclic-shift hopping",
        "'neither', 'groupHopping' or 'sequenceHopping'",
    ),
    ("hopping", "combOffsetHopping"): (
        "Comb-offset hopping",
        "'neither', 'groupHopping' or 'sequenceHopping'",
    ),
}


@dataclass(frozen=True, repr=False)
class SRSConfig:
    r"""One sounding reference signal resource of 3GPP TS 38.211, section 6.4.1.4.

    The defaults sound the whole band on the last four symbols of a slot, with comb 4. A config
    is frozen: derive another with :func:`dataclasses.replace`. Left out are 8 ports, positioning
    SRS, partial-band sounding, and cyclic-shift and comb-offset hopping.

    Parameters
    ----------
    comb : int
        :math:`K_\text{TC}`, the spacing of the sounded subcarriers: 2, 4 or 8.
    comb_offset : int
        :math:`\bar{k}_\text{TC}`, from 0 to ``comb - 1``.
    cyclic_shift : int
        :math:`n_\text{SRS}^\text{cs}`, from 0 to 7, 11 or 5 for comb 2, 4 or 8.
    num_ports : int
        :math:`N_\text{ap}^\text{SRS}`: 1, 2 or 4.
    num_symbols : int
        :math:`N_\text{symb}^\text{SRS}`, consecutive symbols a slot: 1, 2, 4, 8, 10, 12 or 14.
    start_symbol : int
        :math:`l_0`, the first SRS symbol, from 0 to ``14 - num_symbols``. It counts from the
        start of the slot; RRC's ``startPosition`` counts from the end.
    n_id : int
        :math:`n_\text{ID}^\text{SRS}`, the sequence identity, from 0 to 1023.
    hopping : str
        ``groupOrSequenceHopping``: ``"neither"``, ``"groupHopping"`` or ``"sequenceHopping"``.
    c_srs : int or None
        :math:`C_\text{SRS}`, the row of the bandwidth table 6.4.1.4.3-1, from 0 to 63. ``None``
        spreads the comb over the whole carrier, whatever its width; ``b_srs``, ``n_rrc`` and
        ``n_shift`` must then be 0.
    b_srs : int
        :math:`B_\text{SRS}`, the column of that table, from 0 (widest) to 3.
    b_hop : int
        :math:`b_\text{hop}`, from 0 to 3. The SRS hops in frequency if ``b_hop < b_srs``.
    n_rrc : int
        :math:`n_\text{RRC}`, the position in units of four resource blocks, from 0 to 67.
    n_shift : int
        :math:`n_\text{shift}`, the shift in resource blocks, from 0 to 268.
    repetition : int
        :math:`R`, the symbols sent on each frequency hop: a divisor of ``num_symbols``.
    resource_type : str
        ``resourceType``: ``"periodic"``, ``"semi-persistent"`` (taken as activated) or
        ``"aperiodic"`` (taken as triggered).
    period : int
        :math:`T_\text{SRS}` in slots: 1, 2, 4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320, 640,
        1280 or 2560. An aperiodic resource has none: leave it at 1.
    offset : int
        :math:`T_\text{offset}` in slots, from 0 to ``period - 1``.
    power_boost_db : float
        :math:`20 \log_{10} \beta_\text{SRS}`, the power of an SRS element, summed over the ports,
        relative to a data element of unit power: from -60 to 60 dB.
    """

    comb: int = 4
    comb_offset: int = 0
    cyclic_shift: int = 0
    num_ports: int = 1
    num_symbols: int = 4
    start_symbol: int = 10
    n_id: int = 0
    hopping: str = "neither"
    c_srs: int | None = None
    b_srs: int = 0
    b_hop: int = 0
    n_rrc: int = 0
    n_shift: int = 0
    repetition: int = 1
    resource_type: str = "periodic"
    period: int = 1
    offset: int = 0
    power_boost_db: float = 0

    def __post_init__(self) -> None:
        self._check_sequence()
        self._check_time()
        self._check_frequency()
        boost = number("power_boost_db", self.power_boost_db, *_POWER_BOOST_RANGE, "dB")
        self._store("power_boost_db", boost)

    def __repr__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"SRSConfig({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def show(self) -> None:
        """Print every field, then the symbols, band and slots that follow from them."""
        band = "the whole carrier"
        if self.c_srs is not None:
            widths = BANDWIDTHS[self.c_srs]
            band = f"{widths[self.b_srs]} resource blocks"
            if self.b_hop < self.b_srs:
                band += f", hopping over {widths[self.b_hop]}"
        slots = f"{self.offset}, {self.offset + self.period}, {self.offset + 2 * self.period}, ..."
        rows = {f.name: getattr(self, f.name) for f in fields(self)} | {
            "sounded symbols": f"{self.start_symbol} to {self.start_symbol + self.num_symbols - 1}",
            "sounded band": band,
            "sent in slots": "as triggered" if self.resource_type == "aperiodic" else slots,
        }
        print("SRS configuration\n=================")
        for name, value in rows.items():
            print(f"{name:<15} : {value}")

    def _check_sequence(self) -> None:
        self._choose("comb", (2, 4, 8))
        for_comb = f"for comb={self.comb}"
        self._bound("comb_offset", self.comb - 1, for_comb)
        self._bound("cyclic_shift", NUM_CYCLIC_SHIFTS[self.comb] - 1, for_comb)
        self._store("num_ports", integer("num_ports", self.num_ports))
        self._choose("num_ports", (1, 2, 4))
        self._bound("n_id", 1023)
        self._choose("hopping", HOPPING_MODES)

    def _check_time(self) -> None:
        self._choose("num_symbols", (1, 2, 4, 8, 10, 12, 14))
        self._bound(
            "start_symbol",
            14 - self.num_symbols,
            f"so that num_symbols={self.num_symbols} fit in the slot",
        )
        self._store("repetition", integer("repetition", self.repetition))
        if self.repetition < 1 or self.num_symbols % self.repetition:
            raise ValueError(
                f"repetition={self.repetition} does not split num_symbols={self.num_symbols} "
                "into whole hops: use a positive divisor of num_symbols."
            )
        self._choose("resource_type", ("periodic", "semi-persistent", "aperiodic"))
        self._choose("period", _PERIODS)
        self._bound("offset", self.period - 1, f"for period={self.period}")
        if self.resource_type == "aperiodic" and self.period != 1:
            raise ValueError(
                f"period={self.period} has no meaning for resource_type='aperiodic': leave period "
                "and offset out, and list the triggered slots in the grid's srs_slots."
            )

    def _check_frequency(self) -> None:
        self._bound("b_srs", 3)
        self._bound("b_hop", 3)
        self._bound("n_rrc", 67)
        self._bound("n_shift", 268)
        if self.c_srs is not None:
            self._bound("c_srs", len(BANDWIDTHS) - 1)
            return
        for name in ("b_srs", "n_rrc", "n_shift"):
            if getattr(self, name):
                raise ValueError(
                    f"{name}={getattr(self, name)} places the SRS in a part of the band, but "
                    f"c_srs=None sounds all of it: set c_srs, or leave {name} at 0."
                )

    def _choose(self, name: str, choices: tuple[Any, ...]) -> None:
        value = getattr(self, name)
        if isinstance(value, (int, str)) and (name, value) in _LEFT_OUT:
            feature, remedy = _LEFT_OUT[name, value]
            raise ValueError(f"{feature} is not supported ({name}={value!r}): use {remedy}.")
        value = value if isinstance(choices[0], str) else integer(name, value)
        self._store(name, choice(name, value, choices))

    def _bound(self, name: str, highest: int, context: str = "") -> None:
        self._store(name, integer(name, getattr(self, name), 0, highest, context))

    def _store(self, name: str, value: Any) -> None:
        # Plain Python values cannot overflow as narrow NumPy integers do, and are valid JSON.
        object.__setattr__(self, name, value)
