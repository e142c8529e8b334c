"""Parameters for closed-shell ions from Kohn-Sham calculations (needs PySCF), and their refinement."""

from pkgrd.fitting.parameter_set import fit_species
from pkgrd.fitting.refinement import refine

__all__ = ["fit_species", "refine"]
