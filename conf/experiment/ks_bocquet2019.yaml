# @package _global_
# Bocquet and Farchi (2019), as DAPPER 1.7.1 sets it up.
defaults:
  - override /system: ks

experiment: ks_bocquet2019
K: 20000
burn_in: 2000
