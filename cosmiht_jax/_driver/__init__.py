"""`solve`, `select_k` and `prepare`: checks at the door, batches and devices."""
