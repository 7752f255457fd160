"""Random PUSCH configs that Sionna's transmitter takes."""

import contextlib

import numpy as np
import tensorflow as tf
from sionna.phy import nr


def _draw(rng):
    def pick(*values):
        return values[rng.integers(len(values))]

    config, layers, users = nr.PUSCHConfig(), pick(1, 1, 2, 3, 4), pick(1, 1, 2)
    config.carrier.n_size_grid, config.carrier.n_cell_id = pick(1, 2, 3, 6), int(rng.integers(1008))
    config.carrier.subcarrier_spacing, config.mapping_type = pick(15, 30, 60), pick("A", "B")
    if config.carrier.subcarrier_spacing == 60:
        config.carrier.cyclic_prefix = pick("normal", "extended")
    start = int(rng.integers(8)) if config.mapping_type == "B" else 0
    config.symbol_allocation = [start, int(rng.integers(1, 15 - start))]
    config.num_layers = config.num_antenna_ports = layers
    if pick(False, True):
        config.precoding, config.num_antenna_ports = "codebook", pick(2, 4)
        config.tpmi = int(rng.integers(3))
    config.tb.mcs_table, config.tb.mcs_index = pick(1, 2, 3, 4), int(rng.integers(27))
    dmrs = config.dmrs
    dmrs.config_type, dmrs.length, dmrs.type_a_position = pick(1, 2), pick(1, 2), pick(2, 3)
    dmrs.additional_position, dmrs.num_cdm_groups_without_data = pick(0, 1, 2, 3), pick(1, 2, 3)
    ports = rng.choice(dmrs.allowed_dmrs_ports, (users, layers), replace=False)
    configs = [config.clone() for _ in ports]
    for user, own in zip(configs, ports.tolist(), strict=True):
        user.dmrs.dmrs_port_set, user.n_rnti = own, int(rng.integers(2**16))
    nr.PUSCHTransmitter(configs)(1)
    return configs


def random_configs(seed):
    """One for each user."""
    rng = np.random.default_rng(seed)
    while True:
        with contextlib.suppress(AssertionError, ValueError, IndexError, tf.errors.OpError):
            return _draw(rng)
