"""Fronts that the equations of a few infected do not describe.

large_outbreaks.py tells whether a model may have one, and finds the states that it starts from.
moving_window.py simulates it on a stretch of the line that travels with it. leading_edge.py
recognises a pulled front, and step_front.py refines the speed of any other. real_speed.py gives
that in physical lengths and in words.
"""
