"""A random walk as an object, with a velocity that it does not show."""


class Walker:
    def __init__(self, rng):
        self.position, self.velocity = rng.normal(), rng.normal(0, 0.1)

    def advance(self, t0, t1, rng):
        self.position += self.velocity * (t1 - t0) + rng.normal(0, 0.3)

    def read(self):
        return [self.position]

    def write(self, values):
        self.position = values[0]


simulator = Walker
noise_covariance = 0.25
