"""Twin runs, runs on data, sweeps, tuning and the W2 reference."""
