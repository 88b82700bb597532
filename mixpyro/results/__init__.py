"""What comes back: the fit, its summaries, plots, ArviZ export and files."""
