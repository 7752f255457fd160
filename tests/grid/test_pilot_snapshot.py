"""Pilots that change are followed by the mapper, and refused by the receivers."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.ofdm import PilotPattern, ResourceGridMapper
from support import assert_close, in_graph, kronecker_grid

import ddlayers as dd

Y = np.ones((1, 1, 1, 7, 64), complex)
each_receiver = pytest.mark.parametrize(
    "build",
    [
        lambda rg: dd.FDLSChannelEstimator(rg, 0, 2),
        lambda rg: dd.DDLSChannelEstimator(rg, 0, 2),
        lambda rg: dd.SequentialDetector(rg, 0, 2, 10, 2),
        lambda rg: dd.TrackingDetector(rg, 0, 2, 10, 2),
    ],
)


@each_receiver
def test_variable_pilots_are_refused(build):
    rg = kronecker_grid()
    rg.pilot_pattern.pilots = tf.Variable(rg.pilot_pattern.pilots)
    with pytest.raises(ValueError, match="pilot_pattern.pilots is a .*Variable.*constant"):
        build(rg)


@each_receiver
@pytest.mark.parametrize("whole_pattern", [False, True])
def test_replaced_pilots_are_refused_in_a_call_a_graph_and_a_config(build, whole_pattern):
    rg = kronecker_grid()
    layer, pattern = build(rg), rg.pilot_pattern
    if whole_pattern:
        rg.pilot_pattern = PilotPattern(np.roll(pattern.mask, 1, 2), pattern.pilots)
    else:
        pattern.pilots = -pattern.pilots
    for use in (lambda: layer(Y, 0.1), lambda: in_graph(layer, Y, 0.1), layer.get_config):
        with pytest.raises(ValueError, match="pilot_pattern has changed.*Make a new layer"):
            use()


def test_an_equal_pattern_is_no_change():
    rg = kronecker_grid()
    estimator, pattern = dd.FDLSChannelEstimator(rg, 0, 2), rg.pilot_pattern
    before = in_graph(estimator, Y, 0.1)
    rg.pilot_pattern = PilotPattern(pattern.mask, pattern.pilots, precision="double")
    assert_close(in_graph(estimator, Y, 0.1), before, 0)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_the_mapper_follows_them(precision):
    rg = kronecker_grid()
    mapper, x = dd.SRSResourceGridMapper(rg, precision=precision), np.ones((1, 1, 1, 320), complex)
    rg.pilot_pattern.pilots = 1j * rg.pilot_pattern.pilots
    assert_close(mapper(x), ResourceGridMapper(rg, "double")(x), 1e-7)
