"""First stage from a score: centre, branch count, directions and weights."""
