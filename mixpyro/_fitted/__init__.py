"""The fits that users hold, which read a record and can ask a backend for more work."""
