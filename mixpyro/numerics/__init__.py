"""Code that exists only for speed: passes over rows, packing, small-matrix algebra."""
