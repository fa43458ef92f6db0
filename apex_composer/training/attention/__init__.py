"""The attention kernels of training, and the choice among them."""
