"""When and where a grid sounds each stream. Unlike ``Frame``, it takes any number of streams."""

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from .pilot_snapshot import PilotSnapshot
from .timing import Timing


class Soundings(Timing):
    """The symbols that hold pilots, with their subcarriers in Sionna's order."""

    def __init__(self, rg: ResourceGrid) -> None:
        super().__init__(rg)
        self.stream_shape = (int(rg.num_tx), int(rg.num_streams_per_tx))
        self._snapshot = snapshot = PilotSnapshot(rg)
        snapshot.require_constant()
        mask = snapshot.mask.reshape(-1, *snapshot.mask.shape[2:])
        masked = np.flatnonzero(mask.any((0, 2)))
        pilots = np.zeros(mask[:, masked].shape, snapshot.values.dtype)
        pilots[mask[:, masked]] = snapshot.values.ravel()
        is_sounded = pilots.any((0, 2))
        if not is_sounded.any():
            raise ValueError(
                "The grid has no pilots, so no channel is sounded. Use an SRSResourceGrid with SRS "
                "slots."
            )
        #: The grid's symbols with pilots; ``[stream, symbol, subcarrier]``, those pilots; and
        #: ``[symbol, subcarrier]``, where any stream sends data.
        self.symbols = masked[is_sounded]
        effective = np.asarray(rg.effective_subcarrier_ind)
        self.pilots = np.zeros((len(mask), len(self.symbols), self.fft_size), pilots.dtype)
        self.pilots[..., effective] = pilots[:, is_sounded]
        self.data = np.zeros(self.pilots.shape[1:], bool)
        self.data[:, effective] = ~mask[:, self.symbols].all(0)
        #: ``[symbol]``: each one's middle in seconds, which is 0 for the last.
        self.times = (self.starts[self.symbols] - self.starts[self.symbols[-1]]) / self.sample_rate
        #: ``[subcarrier]``, in Hz from the carrier.
        self.frequencies = (np.arange(self.fft_size) - self.fft_size // 2) * self.subcarrier_spacing

    def name(self, stream: int) -> str:
        """For a message."""
        user, port = divmod(stream, self.stream_shape[1])
        return f"stream {port} of transmitter {user}"

    def require_unchanged(self) -> None:
        """The grid's pilots are still those that these tables were made from."""
        self._snapshot.require_unchanged()
