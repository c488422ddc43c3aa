accelerator: auto  # a CUDA GPU if there is one, else the CPU; or cpu, or gpu
devices: 1         # on each machine; with more than one, each has its own process
num_nodes: 1       # machines; more than one needs srun or torchrun
precision: 32      # of a network's training: or bf16-mixed, or 16-mixed. Solves are always float64
max_epochs: null   # of a network; by default model.epochs, or from the number of rows
threads: null      # in each process: by default its share of the CPUs that the job was given
timeout_hours: null  # how long one process of several waits for another; by default 48
validation: null   # the share of the fitted values to validate on instead, which logs val_rmse and the like
callbacks: null    # Lightning callbacks, by name or in a list, each with a _target_
