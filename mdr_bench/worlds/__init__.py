"""Sources of logs whose true value is known."""
