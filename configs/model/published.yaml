# DeepKriging as Huang, Wang, Chiang and Wu (arXiv:2604.01689) ran it on simulated fields.
# On real data they took num_knots 2000, num_basis from 50 to 1400, and batch_size 2048.
_target_: sphere_dk.DeepKriging
published: true
num_knots: 1400
num_basis: [10, 50, 100, 150, 200, 1000]
hidden: [1024, 512, 256, 128, 64]
loss: huber
weight_decay: 0
learning_rate: 0.005
epochs: 500
batch_size: 256
validation: 0.111  # 80/10/10, of which the test rows are not seen here
seed: ${seed}
