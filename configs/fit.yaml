defaults:
  - base
  - data: file
  - model: auto
  - trainer: auto
  - logger: local
  - _self_
  - experiment: null

value: null       # the variable or column to fit; a list, as in 'value=[a,b]', shares one fit
covariates: []    # variables with a linear effect, as in 'covariates=[depth,day]'
weights: null     # a variable inversely proportional to each value's noise variance
family: gaussian  # or binomial, poisson, negative_binomial, gamma, tweedie, fraction, angle
exposure: null    # with a family of counts or amounts: the variable with the trials, or the effort
time: null        # the column or dimension of dates or plain numbers; or their parts, as in 'time=[year,month,day]'
height: null      # the column or dimension of heights or depths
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
holdout: 0.0      # the share of values to keep out of the fit and score it on
blocks: null      # hold out whole regions, of this many (200, say), rather than single values
groups: null      # hold out whole stations, floats or passes: the variable with their ids
seed: 0           # of the held-out split, the model and any draws
fill: false       # predict on a grid's missing cells too
times: null       # the times to map, if not the data's: a list, or first:last[:step]
heights: null     # likewise the heights
samples: null     # add so many joint draws of the field to prediction.nc, with a map
above: null       # likewise the probability that the field exceeds this number
gradient: false   # likewise the gradient's east and north parts, per kilometre
animate: false    # also write animation.gif
stream: null      # read a part at a time; by default only large or several files
resume: false     # keep finished runs, and let a network keep checkpoints to continue from
coastlines: null  # on the figures: by default, unless the data is of the sky or a brain
out: run          # the run's folder
overwrite: false  # replace an earlier run in that folder
