defaults:
  - base
  - trainer: auto
  - _self_

checkpoint: ???     # the first argument: a model.ckpt, or the run folder that holds it
sites: null         # the second argument: a file with coordinates, such as a table, NetCDF or a GeoTIFF
resolution: null    # or else a longitude-latitude grid, with cells of so many degrees
bounds: null        # its extent, if not that of the model's data: [west,south,east,north]
lon: null           # the names of the coordinates, if they are not recognised
lat: null
select: null        # one slice of any further dimensions, as in 'select={level:850}'
missing: null       # a number that stands for "no value", such as -999
where: null         # the rows or cells to keep, as in 'where=qc <= 2 and depth < 10'
crs: null           # the projection of x and y, such as EPSG:3035, if the file does not say
grid: null          # a second file that holds the coordinates
radians: false      # the coordinates are radians, and the file does not say
date_format: null   # how dates are written, if the file leaves a doubt, such as %d/%m/%Y
time: null          # the sites' own times and heights, if not named as in the fit
height: null
times: null         # or these times at every site: a list, or first:last[:step]
heights: null       # likewise heights
samples: null       # add so many joint draws of the field
seed: 0             # of those draws
above: null         # add the probability that the field exceeds this number
gradient: false     # add the gradient's east and north parts, per kilometre
out: predicted.csv  # .csv, .nc, .tif, .fits or .gii; each of those three gets a map beside it
overwrite: false    # replace those files if they exist
