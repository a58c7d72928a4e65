"""Points and networks in; results, networks and pages out."""
