import numpy as np
from scipy import stats

from torch_hebb.trials.kernels.gaussian import draw_normal


def draw(count, counter):
    out = np.full(count + 32, np.nan, np.float32)
    draw_normal(out, count, counter)
    return out[:count].astype(np.float64)


def test_it_is_box_muller_on_the_published_splitmix64_sequence():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]  # seed 1234567
    radius = np.sqrt(-2 * np.log([((bits >> 33) + 0.5) / 2**31 for bits in published]))
    angle = np.pi * np.array(published, np.uint64).astype(np.int32) / 2**31
    values = draw(32, np.array([1234567], np.uint64))
    np.testing.assert_allclose(values[:3], radius * np.cos(angle), atol=2e-6)
    np.testing.assert_allclose(values[16:19], radius * np.sin(angle), atol=2e-6)


def test_the_numbers_are_normal_into_the_tails_and_never_come_again():
    counter, count = np.array([0], np.uint64), 2**19
    first, second = draw(count, counter), draw(count, counter)
    assert stats.kstest(first, "norm").pvalue > 0.01
    assert (
        stats.binomtest(int((abs(first) > 3.5).sum()), count, 2 * stats.norm.sf(3.5)).pvalue > 0.01
    )
    for other in (second, np.roll(first, 1), np.roll(first, count // 2)):
        for power in (1, 2):
            assert abs(np.corrcoef(first**power, other**power)[0, 1]) < 4 * (2 / count) ** 0.5
