"""Marginal weights against their twin."""

import numpy as np
import pytest

import mdr_bench as mb
from mdr_bench.kernels.simd import WIDE
from mdr_bench.kernels.softmax import TILE
from tests import twins
from tests.kernels.cases import (
    EMBEDDINGS,
    POLICIES,
    SIZES,
    assert_close,
    distributions,
    draw_categories,
    logged,
    policy_case,
)


def assert_weights(log, embedding, likelihood, target, behavior, rtol=1e-12):
    found = mb.marginal_weights(log, target=target[0], behavior=behavior[0], embedding=embedding)
    assert_close(found, twins.marginal_weights(target[1], behavior[1], likelihood), rtol)


@pytest.mark.parametrize("embedding", EMBEDDINGS)
@pytest.mark.parametrize("policy", POLICIES)
def test_every_pairing_at_every_edge(policy, embedding):
    for size in SIZES:
        behavior = policy_case(policy, *size)
        assert_weights(*logged(behavior[1], embedding), policy_case("uniform", *size), behavior)


@pytest.mark.parametrize("embedding", ["codes", "ragged-probabilities", "likelihood"])
@pytest.mark.parametrize("kind", ["per-row", "float32"])
def test_two_tables_that_share_one_pass(kind, embedding):
    for size in SIZES:
        target, behavior = POLICIES[kind](np.random.default_rng(3), *size), policy_case(kind, *size)
        assert_weights(*logged(behavior[1], embedding), target, behavior)


@pytest.mark.parametrize("embedding", ["codes", "ragged-probabilities", "likelihood"])
@pytest.mark.parametrize("behavior", POLICIES)
def test_every_target_with_every_behavior(behavior, embedding):
    size = 70, WIDE + 3
    behavior = policy_case(behavior, *size)
    inputs = logged(behavior[1], embedding)
    for target in POLICIES:
        assert_weights(*inputs, policy_case(target, *size), behavior)


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("policy", POLICIES)
def test_one_pass_gives_the_marginal_of_each_leading_set_of_dimensions(policy, stochastic):
    rng, n_rows, n_actions, order = np.random.default_rng(0), 9, TILE + 3, [2, 0, 1]
    policy, dense = policy_case(policy, n_rows, n_actions)
    parts = [distributions(rng, n_actions, size, 0.2 if stochastic else 1) for size in (2, 3, 4)]
    embedding = mb.Embedding.from_codes(np.transpose([part.argmax(axis=1) for part in parts]))
    if stochastic:
        embedding = mb.Embedding.from_probabilities(parts)
    actions = rng.integers(n_actions, size=n_rows)
    observed = draw_categories(parts, actions)
    found = policy.sweep(actions, embedding.of_codes(actions, observed, order)).marginals
    for level in range(3):
        kept = order[: level + 1]
        likelihood = twins.category_likelihood([parts[k] for k in kept], observed[:, kept])
        assert_close(found[:, level], twins.marginals(dense, likelihood))


@pytest.mark.parametrize("n_dims", [100, 330, 600])
@pytest.mark.parametrize("policy", POLICIES)
def test_hundreds_of_dimensions_do_not_underflow(policy, n_dims):
    # Each factor is near a tenth: the product is safe at 100, denormal or zero at 330, zero at 600.
    rng, size = np.random.default_rng(0), (6, WIDE + 1)
    table = 1 + 0.2 * rng.random((n_dims, size[1], 10))
    parts = list(table / table.sum(axis=2, keepdims=True))
    behavior = policy_case(policy, *size)
    actions = twins.sample(behavior[1], rng.random((size[0], 1)))[:, 0]
    observed = rng.integers(10, size=(size[0], n_dims))
    log = mb.Log(actions, np.zeros(size[0]), embedding=observed)
    embedding = mb.Embedding.from_probabilities(parts)
    likelihood = twins.scaled_category_likelihood(parts, observed)
    assert_weights(log, embedding, likelihood, policy_case("softmax", *size), behavior, 1e-10)


@pytest.mark.parametrize("policy", POLICIES)
def test_hundreds_of_fixed_dimensions_keep_apart_actions_that_differ_in_one(policy):
    size = 12, WIDE + 1
    rng, behavior = np.random.default_rng(0), policy_case(policy, *size)
    codes = rng.integers(1000, size=(3, 300))[rng.integers(3, size=size[1])]
    codes[::2, 0] += 1
    codes[::3, -1] += 1
    actions = twins.sample(behavior[1], rng.random((size[0], 1)))[:, 0]
    log, likelihood = mb.Log(actions, np.zeros(size[0])), twins.code_likelihood(codes, actions)
    embedding = mb.Embedding.from_codes(codes)
    assert_weights(log, embedding, likelihood, policy_case("softmax", *size), behavior)


@pytest.mark.parametrize("scale", [1e-320, 1e-280, 1e300])
@pytest.mark.parametrize("policy", ["uniform", "epsilon-greedy", "softmax", "per-row", "sparse"])
def test_the_scale_of_a_likelihood_does_not_matter(policy, scale):
    size = 5, WIDE + 1
    behavior = policy_case(policy, *size)
    log, _, likelihood = logged(behavior[1], "likelihood")
    table = likelihood * scale
    target, embedding = policy_case("softmax-float32", *size), mb.Embedding.from_likelihood(table)
    assert_weights(log, embedding, table / table.max(), target, behavior)


def test_a_memory_map_is_read_like_an_array(tmp_path):
    size = 7, TILE + 1
    dense = policy_case("per-row", *size)[1]
    np.save(tmp_path / "policy.npy", dense)
    behavior = np.load(tmp_path / "policy.npy", mmap_mode="r"), dense
    assert_weights(*logged(dense, "probabilities"), policy_case("uniform", *size), behavior)
