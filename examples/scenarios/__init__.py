"""Twenty rendezvous scenarios, as a new user would write them: from the manual, and with no guess.

    python -m examples.scenarios                          # solve each with default options
    python -m examples.scenarios --starts 32 --record     # look for better plans, and keep their costs

Each is a spec, so `ocpdsl solve examples/scenarios/leo_hops.py` works too.
"""
