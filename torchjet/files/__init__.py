"""Point files in, result files out."""
