# @package _global_
N: [20, 50, 100, 250, 500, 1000]
