# @package _global_
# The paper's scale-up. Its 6 jobs:
#   --multirun +exp=scaleup data.geometry=clustered_four,weak_four seed=0,1,2
data:
  geometry: clustered_four
  samples: 65536
model:
  width: 256
  blocks: 6
eval:
  steps: [1000, 5000, 10000, 20000, 30000, 40000, 50000]
trainer:
  max_steps: 50000
