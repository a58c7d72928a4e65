# @package _global_
# A few seconds, to check an installation.
model:
  width: 64
  blocks: 2
optim:
  lr: 4.0e-3
ema:
  decay: 0.98
  warmup: 200
eval:
  steps: [500, 1000]
trainer:
  max_steps: 1500
