# @package _global_
# After §5 of Hu and Li: how often a corridor excludes zero, when the mean is zero and when it is not.
#   sphere-dk corridor -m experiment=corridors
simulation:
  length: 200  # maps
  memory: 0.0  # α = 2d of their errors
  effect: 0.0  # the mean at the north pole; it varies as the sine of latitude
  seed: ${seed}
out: runs/corridors
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      simulation.effect: 0,0.5
      model.method: cosine,paper
      seed: 0,1,2
