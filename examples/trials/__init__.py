"""Random problems that are feasible by construction, and a judge of the solver's answers to them.

    python -m examples.trials               # seeds 0 to 999, on all cores
    python -m examples.trials 1 --first 17  # one seed, in full

Only `statement` and `attempt` import ocpdsl. The generator and the judge use NumPy and SciPy alone.
"""
