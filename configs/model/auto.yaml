# The spline, while it is the only model.
defaults:
  - spline
