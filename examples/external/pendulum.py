"""Stands for any separate program: `pendulum.py t0 t1 seed` reads a state and prints the next."""

import math
import random
import sys

start, end, seed = float(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
angle, speed = map(float, sys.stdin.read().split())
random.seed(seed)
dt = (end - start) / 100
for _ in range(100):
    speed += dt * (-math.sin(angle) - 0.1 * speed) + random.gauss(0, 0.05 * math.sqrt(dt))
    angle += dt * speed
print(angle, speed)
