"""Reward models, always fitted on other rows than those they score."""

MODELS = ("ridge", "forest", "boosting")
