"""What an evaluation measures about its own inputs, and the warnings that follow."""
