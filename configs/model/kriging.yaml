_target_: sphere_dk.Kriging
neighbours: 30    # near points share a set of twice as many rows or more
smoothness: null  # the Matérn ν: 0.5, 1.5, 2.5 or inf; like the next two, fitted unless given
scale: null       # if given, the covariance is one Matérn of this range, as a chord
nugget: null
loss: squared     # or huber
seed: ${seed}
