name: ensf
epsilon_alpha: 0.5
epsilon_beta: 0.025
steps: 200
