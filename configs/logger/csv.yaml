# Also logs/metrics.csv and logs/hparams.yaml in the run's folder, as Lightning writes them.
_target_: lightning.pytorch.loggers.CSVLogger
name: ""
version: logs
