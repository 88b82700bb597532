"""What users call and receive: ``fit``, ``load``, the results and the report."""
