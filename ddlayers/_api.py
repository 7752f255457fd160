"""Everything that ``ddlayers`` exports. A name listed here is kept in every later release."""

from .layers.bem_predictor import BEMPredictor
from .layers.channel import DoublySelectiveChannel
from .layers.checks import ModelWarning
from .layers.conversions import blocks_to_ofdm_channel, blocks_to_time_channel
from .layers.dd_transform import DDTransform, InverseDDTransform
from .layers.ici_equalizer import ICIEqualizer
from .layers.ls_estimator import DDLSChannelEstimator, FDLSChannelEstimator
from .layers.mapper import SRSResourceGridMapper
from .layers.sequential_detector import SequentialDetector
from .layers.tracking_detector import TrackingDetector
from .sim.link import Frames, Link, doppler_from_speed
from .sim.plots import plot_ber_by_symbol, plot_dd_grid, plot_taps
from .sim.results import SweepResults, load_sweep
from .sim.sweeps import sweep
from .srs import SRSConfig, SRSResourceGrid, nr_srs

__all__ = [
    "BEMPredictor",
    "DDLSChannelEstimator",
    "DDTransform",
    "DoublySelectiveChannel",
    "FDLSChannelEstimator",
    "Frames",
    "ICIEqualizer",
    "InverseDDTransform",
    "Link",
    "ModelWarning",
    "SRSConfig",
    "SRSResourceGrid",
    "SRSResourceGridMapper",
    "SequentialDetector",
    "SweepResults",
    "TrackingDetector",
    "blocks_to_ofdm_channel",
    "blocks_to_time_channel",
    "doppler_from_speed",
    "load_sweep",
    "nr_srs",
    "plot_ber_by_symbol",
    "plot_dd_grid",
    "plot_taps",
    "sweep",
]
