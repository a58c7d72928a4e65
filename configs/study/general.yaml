grid:
  dim: [3, 4, 5]
  branches: [3, 4, 6]
  source: [population, kde]
seeds: 5
samples: 131072
sigmas: [0.08, 0.055, 0.038]
offset: 0.5 # the rough centre is this many sigma off
quick: {grid: {dim: [3], branches: [3]}, seeds: 2, samples: 16384, sigmas: [0.08, 0.055]}
