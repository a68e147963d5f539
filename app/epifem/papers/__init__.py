"""The four papers, recomputed through the public API. Only here is a model known by name."""
