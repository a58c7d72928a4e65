module: learned
grid:
  seed: [0, 1, 2]
  geometry: [clustered_four, weak_four]
  exp: [scaleup]
overrides: {}
quick: {grid: {seed: [0], geometry: [clustered_four]}, overrides: {scaleup: [trainer.max_steps=40, "eval.steps=[20]"]}}
