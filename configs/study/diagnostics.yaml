grid:
  geometry: [regular_y, weak_y, clustered_four, weak_four]
  source: [population, kde]
jet_size: 1 # scales the geometry's slopes and curvatures
seeds: 5
samples: 32768
sigmas: [0.08, 0.055, 0.038, 0.026]
offset: 0.5 # the rough centre is this many sigma off
quick: {grid: {geometry: [regular_y]}, seeds: 2, samples: 16384, sigmas: [0.08, 0.055]}
