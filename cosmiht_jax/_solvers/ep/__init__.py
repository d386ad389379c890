"""Expectation propagation: error bars for any answer, and the solver for any likelihood."""
