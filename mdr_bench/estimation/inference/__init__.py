"""From scores to standard errors, intervals and verdicts: the only place."""
