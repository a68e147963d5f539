"""The questions that a user asks, each answered from a discrete system."""
