# One Slurm job for each run of a sweep. Needs `pip install 'sphere-dk[slurm]'`.
#   sphere-dk fit -m sst.nc seed=0,1,2 resume=true hydra/launcher=slurm hydra.launcher.partition=NAME
defaults:
  - submitit_slurm

submitit_folder: slurm-logs/%j  # like the data and out=, it must be on a disk that the nodes share
partition: null
account: null
timeout_min: 120
mem_gb: 16
cpus_per_task: 4
gpus_per_node: null             # with trainer=gpu or trainer=ddp: the same as trainer.devices
nodes: ${trainer.num_nodes}
tasks_per_node: ${trainer.devices}
array_parallelism: 32           # jobs at a time
max_num_timeout: 3              # a job that runs out of time is queued again, and continues from its checkpoint
