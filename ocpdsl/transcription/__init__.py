"""The finite program of one mesh: its rows, their derivatives, and mesh refinement."""
