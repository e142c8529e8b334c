"""Ions in space, as ASE Atoms or frames: formulas, builders, readers and checks."""
