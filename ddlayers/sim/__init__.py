"""The end-to-end link, sweeps, the paper's experiments, plots and the command line."""
