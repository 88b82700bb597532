"""What goes in: checks, file reading, bundled data sets and scale estimates."""
