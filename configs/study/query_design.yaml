grid:
  dim: [2, 3, 5]
  branches: [3, 4, 6]
seeds: 20
min_angle: 30
noise: 1.0e-3
multiples: [1, 1.5, 2, 3, 4] # scalar rows for each unknown
reach: 1 # how many sigma along each ray the candidate queries go
default_sigma: 0.04
quick: {grid: {dim: [3], branches: [3]}, seeds: 4}
