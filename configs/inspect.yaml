defaults:
  - base
  - _self_

path: ???         # the first argument: any file that `fit` reads
value: null       # the variable to describe; by default the likeliest
time: null        # the column or dimension of dates; by default a table's own, if its sites repeat
lon: null         # the names of the coordinates, if they are not recognised
lat: null
select: null      # one slice of any further dimensions, as in 'select={level:850}'
missing: null     # a number that stands for "no value", such as -999
where: null       # the rows or cells to keep, as in 'where=qc <= 2 and depth < 10'
crs: null         # the projection of x and y, such as EPSG:3035, if the file does not say
grid: null        # a second file that holds the coordinates
radians: false    # the coordinates are radians, and the file does not say
date_format: null # how dates are written, if the file leaves a doubt, such as %d/%m/%Y
