"""Small logs with a known structure."""

import numpy as np

import mdr_bench as mb


def terms_of(**inputs):
    """Return the `Terms` that `evaluate` hands to estimators."""
    seen = []
    mb.evaluate(**inputs, estimators=[lambda t: seen.append(t) or t.reward])
    return seen[0]


def catalogue(seed, n_rows=4_000, n_actions=60, direct=0.0, noise=1.0):
    """Return inputs and the true value: six categories, a uniform logger, a target of six items.

    With `direct`, the target's items earn that much more than others of their category.
    """
    rng, actions = np.random.default_rng(seed), np.arange(n_actions)
    codes, context = actions % 6, rng.normal(size=(n_rows, 2))
    target = np.r_[np.arange(1, 7) / 21, np.zeros(n_actions - 6)]
    means = codes / 2 + direct * (actions < 6)
    action = rng.integers(n_actions, size=n_rows)
    reward = means[action] + context[:, 0] * codes[action] / 3 + noise * rng.normal(size=n_rows)
    inputs = {
        "log": mb.Log(action, reward, context),
        "target": target,
        "behavior": mb.Uniform(n_actions),
        "embedding": mb.Embedding.from_codes(codes),
    }
    return inputs, float(target @ means)


def changed(inputs, **columns):
    """Return the inputs with some of the log's columns replaced."""
    return inputs | {"log": mb.Log(**vars(inputs["log"]) | columns)}


def covers(estimate, value):
    return estimate.interval[0] <= value <= estimate.interval[1]


def coverage(estimates, value):
    return np.mean([covers(each, value) for each in estimates])


def codes_of(estimate):
    return {warning.code for warning in estimate.warnings}
