grid:
  geometry: [regular_y, weak_y, clustered_four, weak_four]
  source: [population, kde]
jet_size: 1 # scales the geometry's slopes and curvatures
seeds: 10
samples: 32768
sigmas: [0.08, 0.04, 0.02, 0.01]
default_sigma: 0.04
quick: {grid: {geometry: [regular_y]}, seeds: 2, samples: 8192, sigmas: [0.08, 0.02]}
