"""The posterior of the number of components, by reversible-jump Markov chain Monte Carlo."""
