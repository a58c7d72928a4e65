grid:
  seed: [0, 1, 2, 3, 4]
  geometry: [regular_y, weak_y, clustered_four, weak_four]
  exp: [base]
overrides: {} # for each experiment, further overrides of its config
quick: {grid: {seed: [0], geometry: [regular_y]}, overrides: {base: [trainer.max_steps=200, "eval.steps=[100]"]}}
