name: perturbed_enkf
inflation: 1.02
