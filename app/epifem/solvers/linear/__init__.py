"""The linear systems of time steps and of the long run, their preconditioners, and the options."""
