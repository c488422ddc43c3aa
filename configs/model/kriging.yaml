_target_: sphere_dk.Kriging
neighbours: 30
smoothness: null  # the Matérn ν: 0.5, 1.5, 2.5 or inf; like the next two, fitted unless given
scale: null
nugget: null
loss: squared     # or huber
seed: ${seed}
