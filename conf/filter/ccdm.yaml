name: ccdm
# A number, auto, or paper: the value in paper_bandwidths.yaml where there is one, else auto.
sigma_x: paper
sigma_y: paper
sampler: ode
