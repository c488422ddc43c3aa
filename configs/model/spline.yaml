_target_: sphere_dk.SplineSmoother
mesh: null      # chosen from the data, or a number of triangles
strength: auto  # chosen from the data, or a number
seed: ${seed}
