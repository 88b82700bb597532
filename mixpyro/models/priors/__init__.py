"""The priors that users declare, and their values for one table."""
