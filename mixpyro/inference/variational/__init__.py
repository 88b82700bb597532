"""The variational EM backend, which chooses K in one run by eliminating components."""
