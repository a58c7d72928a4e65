"""Second stage from a score: row selection, the two-scale solve and the refined fit."""
