"""From fitted edges to jets: smooth curves are fitted to the points of the edges that leave a node."""
