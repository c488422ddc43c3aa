defaults:
  - base
  - trainer: auto
  - _self_

checkpoint: ???   # the first argument: a model.ckpt, or the run folder that holds it
regions: null     # the second argument: polygons in GeoJSON, a GeoPackage or a shapefile; without it, the model's whole domain
times: null       # for a model with time, if not those of its run: a list, or first:last[:step]
heights: null     # likewise heights
std: true         # false leaves out the errors and bounds, which take most of the time
level: 0.95       # the chance that a mean lies between its lower and upper bounds
out: means.csv    # a .csv file
overwrite: false  # replace that file if it exists
