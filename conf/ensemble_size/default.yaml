# @package _global_
N: 100
