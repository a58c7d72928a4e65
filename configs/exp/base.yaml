# @package _global_
# The paper's base protocol is the default. Its 20 jobs:
#   --multirun +exp=base data.geometry=regular_y,weak_y,clustered_four,weak_four seed=0,1,2,3,4
trainer:
  max_steps: 20000
