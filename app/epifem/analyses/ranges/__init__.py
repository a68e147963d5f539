"""The questions about a range: where its edge is, its risk index, and whether it spreads."""
