"""The network of a score: samples on its curves, their graph, and jets at its nodes."""
