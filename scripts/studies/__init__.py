"""One module a study: run(settings) gives the rows of a grid cell, and report(table, axes) sums all of them up."""
