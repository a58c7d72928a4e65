grid:
  angle: [3, 5, 8, 12, 20, 30, 45]
  weight: [0.01, 0.02, 0.04, 0.08, 0.12, 0.2]
seeds: 20
noise: 1.0e-3
reach: 1 # how many sigma along each ray the candidate queries go
default_sigma: 0.04
quick: {grid: {angle: [3, 45], weight: [0.01, 0.2]}, seeds: 2}
