# Null is chosen from the data.
_target_: sphere_dk.DeepKriging
num_basis: null     # or a number, or a list to choose from on validation data
loss: huber         # squared or quantile
quantile: 0.5
num_knots: null
hidden: null        # layer widths, such as [64, 64]
weight_decay: null  # or a number, or a list
learning_rate: null
epochs: null
batch_size: null
validation: 0.15
kriging: null       # start from kriging: by default on large data, if the settings above are left alone
warm_start: false   # or a checkpoint to continue from
encoder: null       # your own parts, each with a _target_
network: null
seed: ${seed}
