name: adaptive
draws: 100
