"""Logs that are too long to hold: cut into blocks, sampled, and scored a block at a time."""
