"""From a sweep's settings to its links, and from a chunk to its counts."""

import functools
import gc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy.nr import CarrierConfig

from ..checks import ModelWarning
from ..layers.pusch_transmitter import checked_copies
from ..nr.srs_config import SRSConfig
from ..nr.srs_grid import SRSResourceGrid
from ..nr.srs_users import spread_users
from ..nr.tables import BANDWIDTHS
from ..pusch.grants import Grants
from ..sim.cell import PRECISION, Cell
from ..sim.channels import Fading
from ..sim.harq import Blocks, run_harq
from ..sim.link import Link
from ..sim.pusch_link import PUSCHLink
from ..sim.seeding import seeded
from .journal import Counts
from .settings import PAPER_FFT_SIZE, PAPER_PREFIX, Chunk, Settings


def make_grid(settings: Settings) -> SRSResourceGrid:
    """The paper's frame, or an NR carrier with the widest SRS that fits in its middle."""
    slots, blocks = (settings.num_slots, settings.srs_slots), settings.resource_blocks
    streams = (settings.num_users, settings.num_layers)
    if blocks is None:
        prefix = settings.cyclic_prefix_length
        prefix = PAPER_PREFIX if prefix is None else prefix
        spacing = settings.subcarrier_spacing
        srs = spread_users(SRSConfig(), *streams)
        return SRSResourceGrid(
            *slots, PAPER_FFT_SIZE, spacing, prefix, srs=srs, precision=PRECISION
        )
    widths = [row[0] for row in BANDWIDTHS]
    widest = max(width for width in widths if width <= blocks)
    centred = SRSConfig(c_srs=widths.index(widest), n_shift=(blocks - widest) // 2)
    srs = spread_users(centred, *streams)
    spacing_khz = round(settings.subcarrier_spacing / 1e3)
    carrier = CarrierConfig(n_size_grid=blocks, subcarrier_spacing=spacing_khz)
    return SRSResourceGrid.from_carrier(carrier, *slots, srs, precision=PRECISION)


def _cell(settings: Settings) -> Cell:
    return Cell(*(getattr(settings, name) for name in Cell._fields))


def outdated_code(settings: Settings) -> bool:
    """Whether Sionna's code, which format 2 used, differs from the standard's on this link."""
    if settings.mcs is None:
        return False
    (config,) = checked_copies(_cell(settings).configs()[0])
    (ulsch, *_) = Grants.of(_cell(settings).transmitter()).ulschs
    sionnas = ulsch._replace(tb_size=config.tb_size, has_sionnas_graph=True)
    return (sionnas.tb_size, sionnas.base_graph) != (ulsch.tb_size, ulsch.base_graph)


def make_link(settings: Settings, speed_kmh: float, receiver: str) -> Link | PUSCHLink:
    """The link of one speed. Its frames do not depend on ``receiver``."""
    if settings.mcs is not None:
        fading = (settings.channel, settings.delay_spread, settings.carrier_frequency, speed_kmh)
        return PUSCHLink(
            receiver,
            _cell(settings),
            Fading(*fading, settings.num_rx_ant, settings.panel_rows),
            settings.frequency_offset,
            has_harq=settings.harq is not None,
            neighbours_db=settings.neighbours_db or (),
        )
    return Link(
        receiver,
        speed_kmh,
        rg=make_grid(settings),
        channel=settings.channel,
        delay_spread=settings.delay_spread,
        carrier_frequency=settings.carrier_frequency,
        frequency_offset=settings.frequency_offset,
        whole_sample_delays=not settings.sinc_taps,
        num_rx_ant=settings.num_rx_ant,
        num_bits_per_symbol=settings.num_bits_per_symbol,
        code_rate=settings.code_rate,
        spreading=settings.spreading,
        precision=PRECISION,
    )


def check_links(settings: Settings) -> None:
    """Raise and warn now, not hours in. The highest speed is the one that can pass a limit."""
    with seeded("check"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for receiver in settings.receivers:
            make_link(settings, max(settings.speeds_kmh), receiver)
    for warning in {str(entry.message): entry.message for entry in caught}.values():
        warnings.warn(warning, stacklevel=1)


# Chunks come one speed after another, and a second place serves those that come late.
@functools.lru_cache(maxsize=2)
def _cached_link(settings: Settings, speed_kmh: float) -> Link | PUSCHLink:
    # Compiled layers hold reference cycles, and would otherwise outlive their place here.
    gc.collect()
    return make_link(settings, speed_kmh, settings.receivers[0])


def simulate(settings: Settings, chunk: Chunk) -> Counts:
    """Send one chunk of frames, and count each receiver's errors in each."""
    with seeded("link"), warnings.catch_warnings():
        # check_links has given these once, where the user sees them, and losses are counted.
        warnings.simplefilter("ignore", ModelWarning)
        link = _cached_link(settings, chunk.speed_kmh)
        if isinstance(link, PUSCHLink) and settings.harq is not None:
            return _simulate_harq(link, settings.harq, settings, chunk)
        with seeded(settings.seed, *chunk):
            # Always a full chunk: another batch size would be compiled anew, and draw other frames.
            frames: Any = link.transmit(settings.chunk_frames, chunk.snr_db)
        sent, kept = np.asarray(frames.bits), settings.frames_in(chunk)
        counts, lost_symbols = Counts(sent[0].size, sent.shape[1], {}, {}), {}
        for name in settings.receivers:
            bits, lost = link._outcome(frames, name)
            wrong = (np.asarray(bits) != sent)[:kept]
            counts.bit_errors[name] = wrong.sum((1, 2)).tolist()
            counts.block_errors[name] = wrong.any(2).sum(1).tolist()
            if lost is not None:
                lost_symbols[name] = np.sum(lost, 1)[:kept].tolist()
    return counts._replace(lost_symbols=lost_symbols)


def _simulate_harq(link: PUSCHLink, most: int, settings: Settings, chunk: Chunk) -> Counts:
    """A frame is a transport block of each user, with all of its transmissions."""
    found = {}
    for name in settings.receivers:
        with seeded(settings.seed, *chunk):
            found[name] = run_harq(link, name, chunk.snr_db, most, settings.chunk_frames)

    def by_frame(count: Callable[[Blocks], np.ndarray]) -> dict[str, list[int]]:
        kept = settings.frames_in(chunk)
        return {name: count(own).sum((1, 2))[:kept].tolist() for name, own in found.items()}

    return Counts(
        bits_per_frame=sum(link.tb_sizes),
        blocks_per_frame=len(link.tb_sizes),
        bit_errors=by_frame(lambda blocks: blocks.first_errors),
        block_errors=by_frame(lambda blocks: blocks.first_errors > 0),
        transmissions=by_frame(lambda blocks: blocks.transmissions),
        residual_errors=by_frame(lambda blocks: blocks.last_errors > 0),
    )
