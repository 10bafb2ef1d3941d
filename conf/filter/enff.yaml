name: enff
sigma: 0.01
guidance: 0.02
steps: 10
