"""Fronts that the equations of a few infected do not describe.

large_outbreaks.py tells whether a model may have one, and finds the states that it starts from.
moving_window.py simulates it on a stretch of the line that travels with it, and step_front.py
decides its kind and refines its speed. real_speed.py gives that in physical lengths and in words.
"""
