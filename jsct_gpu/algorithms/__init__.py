"""The mathematics, written once for all devices: optimizers, steps, subsets and the start."""
