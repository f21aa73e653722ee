"""Verification and Monte Carlo. They share no integration, interpolation or search code with the solvers."""
