"""The input side: checks, file reading, bundled data sets and scale estimates."""
