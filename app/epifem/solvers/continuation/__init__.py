"""Curves of steady states, followed through their folds as a parameter changes.

positions.py has their points and lengths. arclength.py corrects one guess onto a curve, with the
linear equations of bordered.py. path_following.py takes the steps along it, and zeros.py finds
where a function changes sign on it.
"""
