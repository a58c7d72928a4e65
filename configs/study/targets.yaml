# The two training targets at about equal time: a posterior step costs an eighth more on a CPU.
# With this many samples the network's own error shows, where the base protocol's counting noise would hide it.
module: learned
grid:
  seed: [0, 1]
  geometry: [regular_y, weak_y, clustered_four, weak_four]
  exp: [base, consistent]
overrides:
  base: [trainer.max_steps=6000, data.samples=524288, "eval.steps=[]"]
  consistent: [trainer.max_steps=5300, data.samples=524288, "eval.steps=[]"]
quick:
  grid: {seed: [0], geometry: [regular_y]}
  overrides: {base: [trainer.max_steps=100], consistent: [trainer.max_steps=90]}
