"""The decoder of the receivers' loops, against Sionna's own."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from ddlayers.coding.code_feedback import sent_variables
from ddlayers.coding.ldpc import EXTRINSIC_SCALE, ResumableDecoder


# Both base graphs, with filler bits, and with and without the output interleaver.
@pytest.mark.parametrize(("k", "n", "num_bits"), [(50, 200, None), (333, 720, 4), (900, 1080, 6)])
def test_it_decodes_as_sionna_does_however_its_steps_are_divided(k, n, num_bits):
    encoder, rng = LDPC5GEncoder(k, n, num_bits), np.random.default_rng(k)
    coded = encoder(rng.integers(0, 2, (6, k)).astype(np.float32))
    mean = 5.5 * k / n
    llr = tf.cast(mean * (2 * coded - 1) + np.sqrt(2 * mean) * rng.normal(size=(6, n)), tf.float32)
    decoder = ResumableDecoder(encoder, sent_variables(encoder))
    *_, messages = decoder.decode(llr, 2)
    information, extrinsic, *_ = decoder.decode(llr, 3, messages)
    found = (information, llr + extrinsic / EXTRINSIC_SCALE)
    for ours, wanted in zip(found, (True, False), strict=True):
        theirs = LDPC5GDecoder(encoder, hard_out=False, return_infobits=wanted, num_iter=5)(llr)
        # Near their limit, single precision rounds the two decoders' messages differently.
        np.testing.assert_allclose(np.tanh(ours / 4), np.tanh(theirs / 4), atol=5e-3)


def test_the_parity_checks_hold_for_codewords_alone():
    encoder, rng = LDPC5GEncoder(120, 312), np.random.default_rng(0)
    coded = encoder(rng.integers(0, 2, (64, 120)).astype(np.float32)).numpy()
    llr = np.float32([8 * (2 * coded - 1), rng.normal(size=coded.shape)]).reshape(128, -1)
    found = ResumableDecoder(encoder, sent_variables(encoder)).decode(llr, 10)
    assert found.parity_holds.numpy().tolist() == [True] * 64 + [False] * 64
