"""One network beside another: what is missing, what is invented, and which junctions differ."""
