# @package _global_
# The base protocol with a lower-variance target, which makes the learned scales agree better.
data:
  target: posterior
