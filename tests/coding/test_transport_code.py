"""``TBEncoder`` and ``TBDecoder``, against outside vectors, Sionna's blocks and the standard."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import nr
from support import assert_close, eagerly, slow_if

import ddlayers as dd
from ddlayers.nr.ulsch import ULSCH, quantised_size, tb_size

VECTORS = Path(__file__).parents[3] / "shared" / "pusch" / "ulsch.npz"


def random_bits(rng, *shape):
    return rng.integers(0, 2, shape).astype(np.float32)


@pytest.mark.skipif(not VECTORS.exists(), reason="../shared/pusch/ulsch.npz is absent")
@pytest.mark.parametrize("case", range(8))
def test_all_versions_equal_those_of_two_other_implementations(case):
    vectors = np.load(VECTORS)
    size, length, num_bits, layers, rate = vectors[f"c{case}_params"].tolist()
    encoder = dd.TBEncoder(size, length, rate / 1024, num_bits, layers, use_scrambler=False)
    coded = encoder(np.tile(vectors[f"c{case}_bits"], (4, 1)), np.arange(4))
    assert np.array_equal(coded, [vectors[f"c{case}_rv{rv}"] for rv in range(4)])


@pytest.mark.parametrize(
    "arguments",
    [
        (218, 800, 0.25, 2),
        (9992, 20004, 0.5, 6, 2, [7, 65535], [0, 1023]),
        (4096, 18000, 0.23, 4, 1, 5, 9, "PDSCH", 1),
    ],
)
def test_version_0_is_sionnas_and_decodes_as_sionnas(arguments):
    ours, theirs, rng = dd.TBEncoder(*arguments), nr.TBEncoder(*arguments), np.random.default_rng(0)
    for name in ("k", "n", "tb_size", "coderate", "num_cbs", "num_tx"):
        assert getattr(ours, name) == getattr(theirs, name)
    bits = random_bits(rng, 2, ours.num_tx, ours.k)
    coded = ours(bits)
    assert np.array_equal(coded, theirs(bits))
    # The first example decodes, and the second does not.
    means = ours.coderate * np.float32([9, 2])[:, None, None]
    llr = tf.cast(
        means * (2 * coded - 1) + np.sqrt(2 * means) * rng.normal(size=coded.shape), "float32"
    )
    (own, holds), (other, expected) = eagerly(dd.TBDecoder(ours), llr), nr.TBDecoder(theirs)(llr)
    assert np.array_equal(holds, expected) and np.all(holds[0]) and not np.any(holds[1])
    assert np.array_equal(own[0], bits[0]) and np.mean(own != other) < 1e-3


def literal_size(information, rate):
    """Step 4 of TS 38.214 5.1.3.2, in exact fractions."""
    n = max(n for n in range(30) if 2**n <= information - 24) - 5
    rounded = max(3840, 2**n * ((information - 24) / 2**n + Fraction(1, 2)).__floor__())
    count = 1
    if rate <= Fraction(1, 4):
        count = -(-(rounded + 24) // 3816)
    elif rounded > 8424:
        count = -(-(rounded + 24) // 8424)
    return 8 * count * -(-(rounded + 24) // (8 * count)) - 24


def test_large_sizes_follow_the_standards_steps_and_divide_evenly():
    rng = np.random.default_rng(0)
    for _ in range(3000):
        rate = Fraction(int(rng.integers(30, 949)), 1024)
        information = 3824 + rate * int(2 ** rng.uniform(0, 20))
        size = quantised_size(float(information), float(rate))
        assert size == literal_size(information, rate) == quantised_size(size, float(rate))
        assert (size + 24) % ULSCH(size, 2**21, float(rate), 2, 1).num_code_blocks == 0


@pytest.mark.parametrize(("prbs", "mcs", "size"), [(27, 8, 4992), (90, 5, 10504)])
def test_a_tie_rounds_up_and_nothing_is_truncated(prbs, mcs, size):
    config = nr.PUSCHConfig()
    config.carrier.n_size_grid, config.tb.mcs_index = prbs, mcs
    assert tb_size(config) == size > config.tb_size


def draw_encoder(rng, widest):
    config = nr.PUSCHConfig()
    config.carrier.n_size_grid = round(widest ** rng.uniform())
    config.num_antenna_ports = config.num_layers = int(rng.choice([1, 1, 2, 4]))
    config.dmrs.additional_position, config.tb.mcs_table = map(int, rng.integers([0, 1], [4, 5]))
    config.tb.mcs_index = int(rng.integers({1: 29, 2: 28, 3: 29, 4: 27}[config.tb.mcs_table]))
    mcs = (config.tb.target_coderate, config.tb.num_bits_per_symbol)
    return dd.TBEncoder(tb_size(config), config.num_coded_bits, *mcs, config.num_layers)


@pytest.mark.parametrize("seed", slow_if(range(60), *range(12, 60)))
def test_any_grant_decodes_once_version_0_has_come(seed):
    rng = np.random.default_rng(seed)
    encoder, buffer = draw_encoder(rng, 24 if seed < 12 else 275), None
    decoder, bits = dd.TBDecoder(encoder, True), random_bits(rng, 2, encoder.k)
    run = eagerly if encoder.num_cbs < 4 else lambda layer, *inputs: layer(*inputs)
    versions = np.stack([rng.permutation([0, rng.integers(4)]) for _ in bits], 1)
    for count, rv in enumerate(versions, 1):
        decoded, holds, buffer = run(decoder, 12 * (2 * encoder(bits, rv) - 1), rv, buffer)
        is_right = np.all(decoded == bits, -1)
        assert np.array_equal(holds, is_right)
        assert is_right[(versions[:count] == 0).any(0)].all()


def test_the_buffer_adds_repeated_bits_and_later_transmissions_once():
    encoder = dd.TBEncoder(24, 600, 0.04, 2, use_scrambler=False)
    decoder, ones = dd.TBDecoder(encoder, True), np.ones((1, 600))
    first = decoder(ones)[2].numpy()
    # The mother code has 40 + 40 * 7 bits, so 600 coded bits go round nearly twice.
    assert first.tolist() == [[24] + [2] * 280 + [1] * 40]
    second = decoder(ones, 2, first)[2].numpy()
    assert second[0, 0] == 24 and second[0, 1:].sum() == 1200
    assert_close(decoder(ones, 0, 0 * first)[2], first, 0)
    assert_close(decoder(np.nan * ones, 2, first)[2], first, 0)


def test_four_transmissions_decode_what_none_does_alone_under_xla():
    encoder, rng = dd.TBEncoder(1000, 1500, 0.66, 2, 1, [1, 2], [1, 1]), np.random.default_rng(0)
    decoder, bits = dd.TBDecoder(encoder, True), random_bits(rng, 3, 2, 1000)

    @tf.function(jit_compile=True)
    def step(rv, noise, buffer):
        return decoder(1.2 * (2 * encoder(bits, rv) - 1) + 2.4**0.5 * noise, rv, buffer)

    buffer, passed = np.zeros((3, 2, decoder.soft_buffer_size), "f4"), []
    for rv in np.stack([rng.permutation(4) for _ in range(6)], 1).reshape(4, 3, 2):
        decoded, holds, buffer = step(rv, rng.normal(size=(3, 2, 1500)).astype("f4"), buffer)
        passed.append(np.mean(holds))
    assert (passed[0], passed[-1]) == (0, 1) and np.array_equal(decoded, bits)
    # Nothing can be raised here.
    rv[0, 0], buffer = 4, buffer.numpy()
    buffer[1, 1, 0] = 992
    decoded, holds, _ = step(rv, np.zeros((3, 2, 1500), "f4"), buffer)
    assert (
        np.isnan(decoded).any(-1).tolist() == (~holds.numpy()).tolist() == [[1, 0], [0, 1], [0, 0]]
    )


def test_silence_fails_the_crc():
    assert not np.any(dd.TBDecoder(dd.TBEncoder(24, 600, 0.04, 2))(np.zeros((1, 600)), 3)[1])


def decode(*others):
    return dd.TBDecoder(dd.TBEncoder(40, 120, 0.3, 2))(np.ones((3, 120)), *others)


def buffer_of(size):
    return eagerly(dd.TBDecoder(dd.TBEncoder(size, 120, 0.3, 2), True), np.ones((3, 120)))[2]


MISTAKES = {
    "rv=4 is not allowed.*0 to 3": lambda: decode(4),
    r"rv has shape \[2\].*\[batch=3\]": lambda: decode([0, 1]),
    r"soft_buffer has shape .* blocks of \[40\] bits need": lambda: decode(1, buffer_of(64)),
    r"soft_buffer\[0\] is of a transport block of 64 bits, but this one has 40": lambda: decode(
        1, buffer_of(64)[:, : buffer_of(40).shape[1]]
    ),
    "bits holds -1": lambda: dd.TBEncoder(40, 120, 0.3, 2)(-np.ones((1, 40))),
    r"bits has shape \[1, 41\]": lambda: dd.TBEncoder(40, 120, 0.3, 2)(np.ones((1, 41))),
    "num_coded_bits=122.*multiple of 4": lambda: dd.TBEncoder(40, 122, 0.3, 4),
    "count different users": lambda: dd.TBEncoder(40, 120, 0.3, 2, 1, [1, 2]),
    "codeword_index=1.*PUSCH": lambda: dd.TBEncoder(40, 120, 0.3, 2, codeword_index=1),
    "encoder is a sionna": lambda: dd.TBDecoder(nr.TBEncoder(40, 120, 0.3, 2)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
