# Tries kriging and the spline on held-out values and in holes, and blends the best.
_target_: sphere_dk.AutoSmoother
seed: ${seed}
