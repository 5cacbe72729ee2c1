"""From users' tables to the inputs of an evaluation, by way of `formats` and `columns`."""
