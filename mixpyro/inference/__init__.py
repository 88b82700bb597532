"""How it is computed: one package per backend, and the starts they share."""
