defaults:
  - base
  - trainer: auto
  - logger: local
  - _self_

path: ???         # the first argument: a table with a longitude and latitude in each row
bins: null        # bands of latitude in the histogram; by default from the number of rows
strength: null    # the smoothing strength; by default chosen from the data
lon: null         # the names of the coordinates, if they are not recognised
lat: null
select: null      # the rows to use, as in 'select={type:earthquake}'
missing: null     # a number that stands for "no value", such as -999
out: run          # the run's folder
overwrite: false  # replace an earlier run in that folder
