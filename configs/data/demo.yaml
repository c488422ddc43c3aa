_target_: sphere_dk.cli.demo.demo_observations
n: 20000
seed: ${seed}
