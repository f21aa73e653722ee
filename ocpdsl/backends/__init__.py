"""The solvers. Each takes a `Transcription` and a `Monitor`, and returns an `Outcome`."""
