"""Score fields: from samples, by quadrature and from trained models."""
