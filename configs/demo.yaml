defaults:
  - base
  - trainer: auto
  - _self_

seed: 0           # of the holes
out: demo         # the folder for the map, the model and the data
overwrite: false  # replace an earlier demo in that folder
