"""The only code that knows elements: spaces, weak forms, the reaction kernel, the system."""
