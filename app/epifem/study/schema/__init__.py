"""Which keys a study file has, what kind of value each takes, and the help on each.

Each table of the file is a pydantic model, whose fields are its keys. Only the kinds of value are
checked here. Formulas stay as text, and are read later, by `Scope`.
"""
