# Shared by every verb. A verb writes its own output, whole or not at all, so Hydra writes none.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  run:
    dir: .
  sweep:
    subdir: .
  output_subdir: null
  job:
    chdir: false
