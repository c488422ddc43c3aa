_target_: sphere_dk.cli.demo.simulated_observations
field: polynomial  # zonal, jets or gaussian
n: 2500
noise: 0.5         # its standard deviation
outliers: 0.0      # the share of values that are multiplied by 5
seed: ${seed}
