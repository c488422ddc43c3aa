defaults:
  - base
  - trainer: auto
  - logger: local
  - _self_
  - experiment: null

path: ???         # the first argument: a NetCDF file of maps
other: null       # the optional second argument: a series to subtract
value: null       # the variable
period: null      # the maps to use, both ends included: dates (1986:2002) or positions from 0 (0:59)
baseline: null    # a period to subtract; it is taken from the second file if there is one
against: 0        # what to test the mean against: a number, or a NetCDF map on the same cells
level: 0.95       # the chance that the corridor holds everywhere at once
control: simultaneous  # or fdr: 1 - level is then the expected share of false findings
seasonal: false   # remove a seasonal cycle: true (found from the dates), or its length in maps
domain: null      # a file of polygons; mask (the grid's cells with values); or data
lon: null         # the names of the coordinates, if they are not recognised
lat: null
select: null      # one slice of any further dimensions, as in 'select={level:850}'
missing: null     # a number that stands for "no value", such as -999
where: null       # the rows or cells to keep, as in 'where=qc <= 2 and depth < 10'
crs: null         # the projection of x and y, such as EPSG:3035, if the file does not say
grid: null        # a second file that holds the coordinates
radians: false    # the coordinates are radians, and the file does not say
date_format: null # how dates are written, if the file leaves a doubt, such as %d/%m/%Y
seed: 0           # of the folds and the simulated quantile
coastlines: null  # on the figures: by default, unless the data is of the sky or a brain
out: run          # the run's folder
overwrite: false  # replace an earlier run in that folder
model:
  _target_: sphere_dk.MeanCorridor
  mesh: null      # model.mesh: chosen by cross-validation, or a number of triangles
  method: cosine  # model.method: or paper, for the batch means of Hu and Li
  seed: ${seed}
