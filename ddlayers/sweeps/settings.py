"""What a sweep simulates, checked and in one canonical form. This needs no TensorFlow."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from ..checks import MAX_STREAMS, SPREADINGS, choice, frequency_offsets, integer, number
from ..sim.names import CHANNELS, LAYER_COUNTS, PUSCH_CHANNELS, PUSCH_RECEIVERS, RECEIVERS

PAPER_FFT_SIZE, PAPER_PREFIX = 1024, 39
SUBCARRIER_SPACINGS = (15e3, 30e3, 60e3, 120e3)
MAX_FRAMES, MAX_SEED = 10**8, 2**63 - 1
#: Resource elements over all antennas and streams: the most in a frame, and a chunk's aim.
MAX_FRAME_ELEMENTS, CHUNK_ELEMENTS = 2**24, 2**19
MAX_CHUNK_FRAMES, MAX_TRANSMISSIONS, MAX_NEIGHBOURS = 8, 32, 16
#: The settings of a PUSCH link alone, and those of an SRS link alone. ``None`` takes these values.
PUSCH_DEFAULTS = {
    "mcs_table": 1,
    "dmrs_type": 1,
    "dmrs_additional_position": 1,
    "dmrs_cdm_groups": 2,
    "harq": None,
    "panel_rows": None,
    "neighbours_db": None,
}
SRS_DEFAULTS = {"num_slots": 4, "num_bits_per_symbol": 2} | dict.fromkeys(
    ["srs_slots", "cyclic_prefix_length", "code_rate"]
)
PUSCH_RESOURCE_BLOCKS = 24
#: Settings that format 1 did not have, with the values that its sweeps ran with.
LATER_SETTINGS = {"num_users": 1, "num_layers": 1, "frequency_offset": [0.0]} | dict.fromkeys(
    ["mcs", "spreading", *PUSCH_DEFAULTS]
)


class Chunk(NamedTuple):
    """The unit of work: a few frames of one point, through every receiver."""

    speed_kmh: float
    snr_db: float
    number: int


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of :func:`sweep` that decide its counts. Another link's are ``None``."""

    receivers: tuple[str, ...]
    speeds_kmh: tuple[float, ...]
    snrs_db: tuple[float, ...]
    frames: int
    seed: int
    channel: str
    delay_spread: float
    carrier_frequency: float
    sinc_taps: bool
    num_rx_ant: int
    resource_blocks: int | None
    subcarrier_spacing: float
    cyclic_prefix_length: int | None
    num_slots: int
    srs_slots: tuple[int, ...]
    num_bits_per_symbol: int
    code_rate: float | None
    num_users: int
    num_layers: int
    mcs: int | None
    mcs_table: int
    dmrs_type: int
    dmrs_additional_position: int
    dmrs_cdm_groups: int
    frequency_offset: tuple[float, ...]
    spreading: str | None
    harq: int | None
    panel_rows: int | None
    neighbours_db: tuple[float, ...] | None

    def __post_init__(self) -> None:
        check = self._check
        check("speeds_kmh", _several, number, 0, 1e5, "km/h")
        check("snrs_db", _several, number, -100, 200, "dB")
        check("frames", integer, 1, MAX_FRAMES)
        check("seed", integer, 0, MAX_SEED)
        check("delay_spread", number, 0, 1e-4, "seconds, such as 300e-9")
        check("carrier_frequency", number, 1e7, 1e12, "Hz, such as 4.9e9")
        check("sinc_taps", choice, (False, True))
        check("num_rx_ant", integer, 1, 1024)
        check("num_users", integer, 1, MAX_STREAMS)
        check("num_layers", choice, LAYER_COUNTS, "(the numbers of antenna ports)")
        check("subcarrier_spacing", choice, SUBCARRIER_SPACINGS, "(in Hz)")
        offsets = frequency_offsets(self.frequency_offset, self.num_users, self.subcarrier_spacing)
        object.__setattr__(
            self, "frequency_offset", offsets if len({*offsets}) > 1 else offsets[:1]
        )
        if self.spreading is not None:
            allowed = (SPREADINGS, "") if self.mcs is None else (("dft",), "(on a PUSCH link)")
            check("spreading", choice, *allowed)
        if self.mcs is None:
            self._check_srs_link()
        else:
            self._check_pusch_link()
        self._check_size()

    def _check(self, name: str, checker: Callable[..., Any], *limits: Any) -> None:
        object.__setattr__(self, name, checker(name, getattr(self, name), *limits))

    def _complete(self, defaults: dict[str, Any], foreign: Iterable[str], reason: str) -> None:
        for name in foreign:
            if (value := getattr(self, name)) is not None:
                raise ValueError(f"{name}={value} would be ignored, since {reason}")
        for name, value in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)

    def _check_srs_link(self) -> None:
        is_papers = self.num_streams == 1 and self.spreading is None
        usual = ("sequential", "tracking") if is_papers else ("tracking", "perfect_csi")
        check, defaults = self._check, SRS_DEFAULTS | {"receivers": usual}
        self._complete(defaults, PUSCH_DEFAULTS, "only a PUSCH link has it. Also pass mcs=14, say.")
        check("receivers", _several, choice, tuple(RECEIVERS), "(or mcs=14, say, for a PUSCH link)")
        check("channel", choice, CHANNELS, "(or UMa, on a PUSCH link)")
        check("num_slots", integer, 1, 100_000)
        if self.srs_slots is None:
            object.__setattr__(self, "srs_slots", (0, 1)[: self.num_slots])
        check("srs_slots", _several, integer, 0, self.num_slots - 1)
        check("num_bits_per_symbol", choice, (2, 4, 6, 8), "(for 4- to 256-QAM)")
        if self.resource_blocks is not None:
            check("resource_blocks", integer, 4, 275)
        if self.cyclic_prefix_length is not None:
            check("cyclic_prefix_length", integer, 0, PAPER_FFT_SIZE)
        if self.code_rate is not None:
            check("code_rate", number, 0.2, 0.94, "information bits per coded bit")
        if self.resource_blocks is not None and self.cyclic_prefix_length is not None:
            raise ValueError(
                f"cyclic_prefix_length={self.cyclic_prefix_length} would be ignored, since with "
                f"resource_blocks={self.resource_blocks} the prefixes are NR's. Leave one out."
            )
        if "tracking_decoded" in self.receivers and self.code_rate is None:
            raise ValueError("The receiver tracking_decoded needs a code. Pass code_rate=0.5, say.")

    def _check_pusch_link(self) -> None:
        check, receivers = self._check, ("sionna_default", "pusch", "ideal")
        self._complete(
            PUSCH_DEFAULTS | {"receivers": receivers, "resource_blocks": PUSCH_RESOURCE_BLOCKS},
            SRS_DEFAULTS,
            f"mcs={self.mcs} makes each frame one standard PUSCH slot. Leave one out.",
        )
        object.__setattr__(self, "sinc_taps", True)
        check("receivers", _several, choice, tuple(PUSCH_RECEIVERS), "(on a PUSCH link)")
        check("channel", choice, PUSCH_CHANNELS)
        check("mcs", integer, 0, 28)
        check("mcs_table", integer, 1, 4)
        check("resource_blocks", integer, 1, 275)
        check("dmrs_type", choice, (1, 2))
        check("dmrs_additional_position", integer, 0, 3)
        check("dmrs_cdm_groups", integer, 1, 1 + self.dmrs_type)
        if self.harq is not None:
            check("harq", integer, 1, MAX_TRANSMISSIONS, "(the most transmissions of a block)")
        if self.panel_rows is not None:
            check("panel_rows", integer, 1, 512)
        if self.neighbours_db is not None:
            check("neighbours_db", _each, number, -100, 100, "dB over the noise")
            if len(self.neighbours_db) > MAX_NEIGHBOURS:
                raise ValueError(
                    f"neighbours_db lists {len(self.neighbours_db)} neighbours, but a link holds "
                    f"{MAX_NEIGHBOURS}. Leave out the weakest."
                )

    def _check_size(self) -> None:
        if self.num_streams > MAX_STREAMS:
            raise ValueError(
                f"num_users={self.num_users} with num_layers={self.num_layers} makes "
                f"{self.num_streams} streams, and the receivers take {MAX_STREAMS}. Use fewer."
            )
        if self._frame_elements > MAX_FRAME_ELEMENTS:
            raise ValueError(
                f"num_slots={self.num_slots or 1} with num_rx_ant={self.num_rx_ant} makes a "
                f"frame of {self._frame_elements:,} resource elements, past the limit of "
                f"{MAX_FRAME_ELEMENTS:,}. Use fewer slots, antennas, streams or resource blocks."
            )

    @property
    def num_streams(self) -> int:
        return self.num_users * self.num_layers

    @property
    def _frame_elements(self) -> int:
        width = PAPER_FFT_SIZE if self.resource_blocks is None else 12 * self.resource_blocks
        return self.num_rx_ant * self.num_streams * (self.num_slots or 1) * 14 * width

    @property
    def chunk_frames(self) -> int:
        """Frames in a chunk. Stored counts depend on this rule, so it is part of their format."""
        return max(1, min(MAX_CHUNK_FRAMES, CHUNK_ELEMENTS // self._frame_elements))

    @property
    def chunks_per_point(self) -> int:
        return math.ceil(self.frames / self.chunk_frames)

    @property
    def num_chunks(self) -> int:
        return len(self.speeds_kmh) * len(self.snrs_db) * self.chunks_per_point

    def frames_in(self, chunk: Chunk) -> int:
        """The frames that count: the last chunk of a point may have some to spare."""
        return min(self.chunk_frames, self.frames - chunk.number * self.chunk_frames)

    def chunks(self) -> Iterator[Chunk]:
        """All the work, one speed after another, since each speed is compiled anew."""
        for speed in self.speeds_kmh:
            for index in range(self.chunks_per_point):
                for snr in self.snrs_db:
                    yield Chunk(speed, snr, index)

    def canonical(self) -> dict[str, Any]:
        """The settings with their lists sorted, where their order changes no count."""
        values = dataclasses.asdict(self)
        lists = {name: list(v) for name, v in values.items() if isinstance(v, tuple)}
        ordered = ("frequency_offset", "neighbours_db")
        return values | {name: v if name in ordered else sorted(v) for name, v in lists.items()}

    def checksummed(self) -> dict[str, Any]:
        """What the counts' checksums cover: a later setting only if it departs from format 1."""
        return {k: v for k, v in self.canonical().items() if (k, v) not in LATER_SETTINGS.items()}


def _each(name: str, values: Any, checker: Callable[..., Any], *limits: Any) -> tuple[Any, ...]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    checked = tuple(checker(name, value, *limits) for value in values)
    if not checked:
        raise ValueError(f"{name} is empty. List at least one value.")
    return checked


def _several(name: str, values: Any, checker: Callable[..., Any], *limits: Any) -> tuple[Any, ...]:
    checked = _each(name, values, checker, *limits)
    for value in checked:
        if checked.count(value) > 1:
            raise ValueError(f"{name}={value!r} is listed twice. List each value once.")
    return checked
