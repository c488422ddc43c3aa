defaults:
  - base
  - trainer: auto
  - logger: local
  - _self_

path: ???         # the first argument: a table with a longitude and latitude in each row
weights: null     # a column that weighs each row
domain: null      # a file of polygons of where points can fall
bins: null        # either of these two selects the histospline: its bands of latitude,
strength: null    # and its smoothing strength; the other is chosen from the data
lon: null         # the names of the coordinates, if they are not recognised
lat: null
select: null      # the rows to use, as in 'select={type:earthquake}'
missing: null     # a number that stands for "no value", such as -999
where: null       # the rows or cells to keep, as in 'where=qc <= 2 and depth < 10'
crs: null         # the projection of x and y, such as EPSG:3035, if the file does not say
grid: null        # a second file that holds the coordinates
radians: false    # the coordinates are radians, and the file does not say
date_format: null # how dates are written, if the file leaves a doubt, such as %d/%m/%Y
seed: 0           # of the folds
coastlines: null  # on the figures: by default, unless the data is of the sky or a brain
out: run          # the run's folder
overwrite: false  # replace an earlier run in that folder
