"""Both stages from points: neighbourhoods, branch finding and the likelihood fit."""
