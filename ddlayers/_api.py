"""Everything that ``ddlayers`` exports. A name listed here is kept in every later release."""

from .checks import ModelWarning
from .grid.conversions import blocks_to_ofdm_channel, blocks_to_time_channel
from .layers.bem_predictor import BEMPredictor
from .layers.channel_predictor import ChannelPredictor
from .layers.dd_lmmse_channel_estimator import DDLMMSEChannelEstimator
from .layers.dd_ls_channel_estimator import DDLSChannelEstimator
from .layers.dd_transform import DDTransform
from .layers.despreader import Despreader
from .layers.doubly_selective_channel import DoublySelectiveChannel
from .layers.fd_ls_channel_estimator import FDLSChannelEstimator
from .layers.ici_equalizer import ICIEqualizer
from .layers.inverse_dd_transform import InverseDDTransform
from .layers.pusch_receiver import PUSCHReceiver
from .layers.pusch_transmitter import PUSCHTransmitter
from .layers.sequential_detector import SequentialDetector
from .layers.spreader import Spreader
from .layers.srs_resource_grid_mapper import SRSResourceGridMapper
from .layers.symbol_phases import SymbolPhases
from .layers.tb_decoder import TBDecoder
from .layers.tb_encoder import TBEncoder
from .layers.tracking_detector import TrackingDetector
from .layers.turbo_iteration import TurboIteration
from .nr.high_speed_train import HighSpeedTrain
from .nr.srs_config import SRSConfig
from .nr.srs_generator import nr_srs
from .nr.srs_grid import SRSResourceGrid
from .sim.channels import doppler_from_speed
from .sim.link import Frames, Link
from .sim.plots import plot_ber_by_symbol, plot_dd_grid, plot_taps
from .sim.sounding_link import SoundingLink
from .sweeps.results import SweepResults, load_sweep
from .sweeps.sweep import sweep

__all__ = [
    "BEMPredictor",
    "ChannelPredictor",
    "DDLMMSEChannelEstimator",
    "DDLSChannelEstimator",
    "DDTransform",
    "Despreader",
    "DoublySelectiveChannel",
    "FDLSChannelEstimator",
    "Frames",
    "HighSpeedTrain",
    "ICIEqualizer",
    "InverseDDTransform",
    "Link",
    "ModelWarning",
    "PUSCHReceiver",
    "PUSCHTransmitter",
    "SRSConfig",
    "SRSResourceGrid",
    "SRSResourceGridMapper",
    "SequentialDetector",
    "SoundingLink",
    "Spreader",
    "SweepResults",
    "SymbolPhases",
    "TBDecoder",
    "TBEncoder",
    "TrackingDetector",
    "TurboIteration",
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
