"""From users' files and tables to the inputs of an evaluation."""
