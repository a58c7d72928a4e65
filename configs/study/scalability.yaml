grid:
  shape: [[2, 4], [3, 8], [5, 8], [10, 16], [20, 16]] # dimension, branches
  level: [exact, mild, moderate, strong]
seeds: 10
default_seeds: 3 # the refined fit takes seconds at the largest shapes
min_angle: 30
sigma: 0.04
quick: {grid: {shape: [[2, 4], [5, 8]], level: [exact, strong]}, seeds: 2, default_seeds: 1}
