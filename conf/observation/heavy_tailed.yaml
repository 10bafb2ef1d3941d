# Every state, with Student's t noise of three degrees of freedom.
name: heavy_tailed
noise: student
variance: 1.0
