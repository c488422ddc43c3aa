_target_: sphere_dk.SplineSmoother
mesh: null          # chosen from the data, or a number of triangles
degree: 5           # or a list, or cv, to choose by cross-validation
smoothness: 1
strength: auto      # gcv, reml, cv or a number
loss: squared       # or huber
space: null         # local, full or sum
energy: null        # hessian, slope or paper
folds: 5
bootstrap: 0
undersmooth: auto   # or what the bootstrap divides the strength by
tolerance_km: null  # how far outside the domain an observation still counts
seed: ${seed}
