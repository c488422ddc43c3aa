# @package _global_
# After Huang, Wang, Chiang and Wu (arXiv:2604.01689): DeepKriging beside kriging, with and without outliers.
#   sphere-dk fit -m experiment=deepkriging
# Held-out values have their outliers too, so compare the runs by mae.
defaults:
  - override /data: simulated

data: {n: 2500, noise: 0.5}
holdout: 0.1
out: runs/deepkriging
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.field: gaussian,jets
      data.outliers: 0,0.025
      model: deepkriging,kriging
      seed: 0,1,2
