name: regularised_pf
jitter: 1.0
