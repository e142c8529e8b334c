"""accuracy="fast": the functional is replaced by a sum over pairs and one term for crowding.

plain.py states that energy in NumPy, and is the place to start reading.
The tables start from the exact pair terms and the functional of two ions (baseline.py, dimers.py). What they
miss of the grid is fitted, on structures that the program makes itself (derivation.py, samples.py).

model.py is the way in. engine.py and sequence.py evaluate the energy, through the passes of kernel.py.
"""
