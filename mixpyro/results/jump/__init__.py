"""Results whose draws range over the number of components."""
