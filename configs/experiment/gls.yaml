# @package _global_
# After §4 of Ovalle-Muñoz and Ruiz-Medina: false and true findings under long memory, beside least squares.
#   sphere-dk regress -m experiment=gls
simulation:
  length: 200  # maps
  memory: 0.7  # α = 2d of their errors
  effect: 0.0  # the coefficient at the north pole; it varies as the sine of latitude
  seed: 0
out: runs/gls
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      simulation.effect: 0,0.5
      model.memory: reml,0
      simulation.seed: 0,1,2
