# @package _global_
# After §5.1 of Gu et al. (2025): the degree of a spline on 32 triangles, as the sample grows.
#   sphere-dk fit -m experiment=splines
defaults:
  - override /data: simulated
  - override /model: spline

data: {field: polynomial, noise: 0.5}
model: {mesh: 32, space: sum, strength: cv}
holdout: 0.2
out: runs/splines
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.n: 500,1125,3125  # 400, 900 and 2,500 are fitted
      model.degree: 3,cv
      seed: 0,1,2
