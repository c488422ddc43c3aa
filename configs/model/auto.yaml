# Kriging, or with a domain the spline; with Huber's loss if the data holds outliers.
_target_: sphere_dk.AutoSmoother
seed: ${seed}
