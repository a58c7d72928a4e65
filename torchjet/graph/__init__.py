"""From samples to a first graph: connectivity proposes more than is there, and `edges` then decides."""
