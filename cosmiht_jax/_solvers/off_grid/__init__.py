"""Sources at continuous locations: a greedy search on a grid, and sliding from there."""
