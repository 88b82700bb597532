"""The results of inference: the fit, its summaries, plots, ArviZ export and saved files."""
