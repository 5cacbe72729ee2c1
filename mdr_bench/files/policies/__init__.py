"""Policies as users give them. Each becomes a rule, which gives the policy of any rows."""
