"""The solvers: one method or family a file."""
