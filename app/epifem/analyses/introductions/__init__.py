"""The chance that one case, introduced at some place, starts a major outbreak.

While the infected are few they form a branching process, whose individuals give birth, move and
die independently. establishment.py is the command `outbreak`:

1. life_events.py reads those births, moves and deaths from the rates, or refuses the model.
2. survival.py holds the backward equation of the probability, and solves it at rest.
3. seasonal_survival.py solves it when the coefficients repeat.
"""
