_target_: sphere_dk.BayesSmoother
degree: null       # the highest truncation
axis: [0, 0, 1]    # of the symmetry
symmetry: 0.5      # its prior probability
order: null
truncation: bayes  # schwarz or fixed
remainder: null    # ignore, noise or keep
scale: null
