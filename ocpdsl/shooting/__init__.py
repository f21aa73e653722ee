"""Multiple shooting: the solvers' mesh and integrator. Verification uses nothing from here."""
