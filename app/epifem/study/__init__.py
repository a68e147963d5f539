"""The study file: its schema, its formulas and the symbolic model. No meshes."""
