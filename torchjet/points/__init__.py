"""The roads from points: to the whole network, to the junction near a centre, and from a trace that has its graph."""
