"""The default solver: condition, search, lock, verify, and escalate if that fails."""
