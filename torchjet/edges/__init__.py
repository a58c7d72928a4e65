"""From a proposed graph to fitted edges: tubes and background are fitted, and likelihood decides what stays."""
