"""Structures (structure_files.py) and other programs' trajectories (trajectory_files.py).

The reader of a structure format takes the text, a frame index and the elements of numbered atom types. Where
a file does not say whether it is periodic, the result is periodic with a zero cell, so that the missing cell
is noticed.
"""
