# No Lightning logger: metrics.json and config.yaml in the run's folder are the record.
{}
