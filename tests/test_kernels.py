import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

from jaxrel.mcmc import adaptation
from jaxrel_kernels import batching, genealogy, moves, noise, selection, tails
from jaxrel_kernels.counting import Count
from jaxrel_kernels.loops import loop_until_done

STREAM = np.array([1, 2], np.uint32)
WORDS = st.integers(0, 2**32 - 1)
kth_smallest = jax.jit(selection.kth_smallest)
positions_of_true = jax.jit(selection.positions_of_true)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_known_answers(key, counter, expected):
    words = noise.threefry(np.array(key, np.uint32), *np.array(counter, np.uint32))
    assert tuple(map(int, words)) == expected


@given(WORDS, WORDS)
def test_box_muller_matches_float64_trigonometry(first, second):
    x, y = map(float, jax.jit(noise.box_muller)(np.uint32(first), np.uint32(second)))
    uniform = ((first << 8 | second & 0xFF) + 0.5) / 2**40
    angle = ((second >> 10) + 0.5) / 2**22 * np.pi / 2
    assert x * x + y * y == pytest.approx(-2 * np.log(uniform), rel=2e-6, abs=3e-7)
    assert np.arctan2(abs(y), abs(x)) == pytest.approx(angle, abs=1e-6)


def test_normals_reach_far_beyond_what_24_bits_allow():
    assert np.hypot(*noise.box_muller(jnp.uint32(0), jnp.uint32(0))) > 7.5


@pytest.mark.parametrize("shape", [(1_000_000, 2), (20_001, 99)])
def test_normals_are_normal_and_uncorrelated(shape):
    draws = np.asarray(noise.standard_normal(STREAM, shape, jnp.float32), np.float64)
    assert draws.shape == shape
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    beyond_four = int(np.sum(abs(draws) > 4))
    assert stats.binomtest(beyond_four, draws.size, 2 * stats.norm.sf(4)).pvalue > 1e-3
    # A block's two normals land half the rows apart.
    half = (shape[0] + 1) // 2
    first, second = draws[: shape[0] - half].ravel(), draws[half:].ravel()
    for power in (1, 2):
        assert abs(np.corrcoef(first**power, second**power)[0, 1]) < 4 / np.sqrt(first.size)


def test_streams_of_neighbouring_keys_and_steps_are_independent():
    streams = [
        noise.substream(noise.substream(noise.stream_of(jax.random.key(seed)), level, 0), step, 1)
        for seed in (0, 1)
        for level in (0, 1)
        for step in (0, 1)
    ]
    draws = [noise.standard_normal(stream, (10_000, 4), jnp.float32).ravel() for stream in streams]
    assert np.abs(np.corrcoef(draws) - np.eye(8)).max() < 4.5 / np.sqrt(40_000)


@given(data=st.data(), size=st.sampled_from([1, 7, 100]))
def test_kth_smallest_is_exact(precision, data, size):
    floats = st.floats(allow_nan=False, allow_subnormal=False, width=int(precision[-2:]))
    values = data.draw(arrays(precision, size, elements=floats))
    rank = data.draw(st.integers(1, size))
    padded = np.append(values, np.full(2, np.nan, precision))
    assert kth_smallest(padded, rank) == np.sort(values)[rank - 1]


def test_kth_smallest_separates_neighbouring_floats(precision):
    ladder = (1 + np.finfo(precision).eps * np.arange(1000)).astype(precision)
    assert kth_smallest(np.random.default_rng(0).permutation(ladder), 100) == ladder[99]


@given(st.sampled_from([1, 16, 37, 600]).flatmap(lambda size: arrays(bool, size)))
def test_positions_of_true_lists_each_once(mask):
    found = positions_of_true(mask, np.arange(len(mask), dtype=np.int32))
    assert sorted(np.asarray(found)[: mask.sum()]) == list(np.flatnonzero(mask))


@given(st.integers(1, 300), st.sampled_from([1, 7, 100]))
def test_resampling_gives_everyone_the_same_expected_share(population, n_picks):
    offsets = ((np.arange(1000) + 0.5) / 1000).astype(np.float32)
    picks = jax.vmap(selection.evenly_spaced, (None, None, 0))(population, n_picks, offsets)
    counts = np.bincount(np.ravel(picks), minlength=population) / len(offsets)
    np.testing.assert_allclose(counts, n_picks / population, atol=2.1e-3)


def test_resampling_millions_in_float32_skips_nobody():
    picks = selection.evenly_spaced(20_000_000, 20_000_000, jnp.float32(0.7))
    assert np.array_equal(picks, np.arange(20_000_000))


@pytest.mark.parametrize("propose", [moves.conditional_sampling, moves.componentwise_metropolis])
def test_chains_keep_the_conditional_distribution(propose):
    n_chains, rng = 20_000, np.random.default_rng(0)
    law = stats.truncnorm(2, np.inf)
    points = np.stack([law.rvs(n_chains, rng), rng.normal(size=n_chains)], 1).astype(np.float32)
    starts = moves.Points(points, -points[:, 0], points > 0)

    def evaluate(points):
        never = jnp.zeros(len(points), bool)
        return moves.Evaluation(-points[:, 0], never, never, points > 0)

    population = moves.fill_by_chains(
        moves.beginning_with(moves.Points(*(x[:0] for x in starts)), jnp.zeros((5 * n_chains, 2))),
        STREAM,
        evaluate,
        propose,
        lambda _stream, _states, candidates: candidates.values <= -2,
        when=jnp.bool_(True),
        spread=jnp.float32(0.5),
        starts=starts,
        first_row=0,
        n_steps=5,
        block_size=5000,
    )
    ends = np.asarray(population.points[-n_chains:])
    assert np.mean(ends[:, 0] != points[:, 0]) > 0.8
    assert stats.kstest(ends[:, 0], law.cdf).pvalue > 1e-3
    assert stats.kstest(ends[:, 1], "norm").pvalue > 1e-3
    assert np.array_equal(population.values, -population.points[:, 0])
    assert np.array_equal(population.failed_components, population.points > 0)


@given(st.floats(1e-6, 1), st.floats(0, 1), st.floats(0, 1))
def test_spread_stays_legal_and_grows_with_acceptance(spread, first, second):
    low, high = (
        float(jax.jit(adaptation.adapt_proposal_std)(*np.float32([spread, rate, 0.5, 1])))
        for rate in sorted([first, second])
    )
    assert 0 < low <= high * (1 + 1e-5)
    assert high <= 1


def test_genealogy_of_one_level_gives_the_binomial_variance():
    n_samples, n_survivors = 10_000, 1000
    survives = np.arange(n_samples) < n_survivors
    shares = np.stack([np.full(n_samples, 1 / n_samples), survives / n_survivors]).astype("float32")
    start, parents = genealogy.founders(n_samples, jnp.float32), jnp.zeros(n_samples, jnp.int32)
    _, estimate = genealogy.select(start, shares, parents, jnp.bool_(True))
    assert estimate.log_variance == pytest.approx(1 / n_survivors - 1 / n_samples, rel=2e-3)
    assert estimate.n_families == pytest.approx(n_survivors, rel=1e-3)


@given(u=st.floats(-200, 200, width=32))
def test_log_cdf_and_its_inverse_hold_in_both_tails(precision, u):
    eps, u = float(np.finfo(precision).eps), jnp.asarray(u, precision)
    log_p = tails.log_cdf(u)
    expected, tolerance = special.log_ndtr(float(u)), 20 * eps * (1 + min(float(u) ** 2, 1500))
    assert log_p == pytest.approx(
        expected, rel=tolerance, abs=100 * float(np.finfo(precision).tiny)
    )
    back = tails.from_log_neg_log_cdf(tails.log_neg_log_cdf(u))
    assert back == pytest.approx(float(u), rel=20 * eps, abs=20 * eps)


@given(st.lists(st.integers(0, 2**31 - 1), min_size=4, max_size=4))
def test_counts_are_exact_beyond_32_bits(amounts):
    count = Count.zero()
    for amount in amounts:
        count = count.plus(jnp.int32(amount))
    assert count.as_integer() == sum(amounts)
    assert jax.tree.map(lambda word: jnp.full(300, word), count).total().as_integer() == 300 * sum(
        amounts
    )
    assert jax.jit(Count.as_integer)(count) == min(sum(amounts), 2**31 - 1)


@given(st.integers(1, 10**7), st.integers(1, 10**5))
def test_parts_are_neither_too_large_nor_tiny(total, largest):
    assert min(total, largest) // 4 <= batching.part_size(total, largest) <= largest


def test_loop_stops_each_run_on_its_own_under_nested_vmap():
    def count_to(limit):
        def step(index, count, storage):
            return count + 1, storage

        bounds = jnp.int32(0), jnp.int32(6)
        return loop_until_done(step, lambda count: count >= limit, (jnp.int32(0), None), *bounds)[0]

    limits = jnp.array([[1, 4], [9, 0]])
    assert jax.vmap(jax.vmap(count_to))(limits).tolist() == [[1, 4], [6, 0]]
