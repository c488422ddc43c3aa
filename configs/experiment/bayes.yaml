# @package _global_
# After Angers and Kim (2005): a prior that allows for axial symmetry, on fields with and without it.
#   sphere-dk fit -m experiment=bayes
defaults:
  - override /data: simulated

data: {n: 500, noise: 0.2}
holdout: 0.2
out: runs/bayes
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.field: zonal,polynomial
      model: bayes,spline
      seed: 0,1,2
