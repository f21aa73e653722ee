"""CasADi graphs: reading them, evaluating them on many rows, and compiling them to C."""
