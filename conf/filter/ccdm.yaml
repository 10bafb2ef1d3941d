name: ccdm
# A number, auto, or paper: the value in paper_bandwidths.yaml where there is one, else auto.
sigma_x: paper
sigma_y: paper
sampler: ode
# A number localises the filter, which is not in the paper. The bandwidths are then auto unless they are numbers.
radius: null
