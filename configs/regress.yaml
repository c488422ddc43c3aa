defaults:
  - base
  - trainer: auto
  - logger: local
  - _self_
  - experiment: null

path: ???         # the first argument: a NetCDF file of maps
value: null       # the variable
covariates: null  # a table or NetCDF file of series in time; matched by date, or else by row
columns: []       # which of its columns to use, as in 'columns=[soi]'; by default all numeric ones
period: null      # the maps to use, both ends included: dates (1986:2002) or positions from 0 (0:59)
seasonal: null    # fit a yearly cycle: true, false, or its length in maps; by default if the dates show one
trend: null       # fit a straight line in time: true or false; by default if there are no covariates
lags: 0           # how many earlier values of each covariate a map responds to
level: 0.95       # of the intervals
interval: pointwise  # or simultaneous: a band that holds at all cells at once
lon: null         # the names of the coordinates, if they are not recognised
lat: null
select: null      # one slice of any further dimensions, as in 'select={level:850}'
missing: null     # a number that stands for "no value", such as -999
where: null       # the rows or cells to keep, as in 'where=qc <= 2 and depth < 10'
crs: null         # the projection of x and y, such as EPSG:3035, if the file does not say
grid: null        # a second file that holds the coordinates
radians: false    # the coordinates are radians, and the file does not say
date_format: null # how dates are written, if the file leaves a doubt, such as %d/%m/%Y
coastlines: null  # on the figures: by default, unless the data is of the sky or a brain
out: run          # the run's folder
overwrite: false  # replace an earlier run in that folder
model:
  _target_: sphere_dk.FunctionalGLS
  degree: null    # model.degree: the finest scale with a memory of its own
  memory: reml    # model.memory: or contrast, or the known α (0 for ordinary least squares)
  link: identity  # model.link: or exp, for positive maps
