"""What is asked of a range: its risk index, whether it spreads, and its semi-wave."""
