"""The independent check and Monte Carlo. It shares no integration or search code with the solvers."""
