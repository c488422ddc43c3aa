defaults:
  - base
  - _self_

path: ???         # the first argument: any file that `fit` reads
value: null       # the variable to describe; by default the likeliest
lon: null         # the names of the coordinates, if they are not recognised
lat: null
select: null      # one slice of any further dimensions, as in 'select={level:850}'
missing: null     # a number that stands for "no value", such as -999
