"""Run and store replications."""
