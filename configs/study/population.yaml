grid:
  dim: [2, 3, 5]
  branches: [3, 4, 6]
  ratio: [1.5, 2]
  center: ["true", biased]
seeds: 5
min_angle: 30
sigmas: [0.08, 0.04, 0.02, 0.01, 0.005]
fitted_scales: 3 # the exponent uses only the smallest
bias: 0.5 # the biased centre is this many sigma^2 off
quick: {grid: {dim: [2], branches: [3], ratio: [2]}, seeds: 2}
