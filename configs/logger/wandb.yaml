# The config, the metrics and the map, in wandb/ in the run's folder. Send them later with `wandb sync`.
_target_: lightning.pytorch.loggers.WandbLogger
offline: true  # false sends them as the run goes, and needs an account
project: sphere-dk
entity: null
group: ${out}  # a sweep's runs share it
name: null
tags: null
