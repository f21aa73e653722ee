"""From a model to a frozen set of CasADi functions, with the guess and the scales that go with it."""
