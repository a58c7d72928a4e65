"""Ray moments, basis fields and the curved-branch model."""
