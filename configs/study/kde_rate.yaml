grid:
  geometry: [regular_y, weak_y, clustered_four, weak_four]
  samples: [2048, 4096, 8192, 16384, 32768, 65536, 131072]
seeds: 20
multipliers: [0.8, 1.0, 1.2, 1.4, 1.6, 1.8, 2.0, 2.2, 2.4, 2.6, 2.8, 3.0, 3.2, 3.6, 4.0]
quick: {grid: {geometry: [regular_y], samples: [2048, 8192]}, seeds: 2, multipliers: [1.0, 2.0, 3.0]}
