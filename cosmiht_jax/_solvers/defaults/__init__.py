"""The two defaults, the four solvers that they try in turn, and the cascade that runs them."""
