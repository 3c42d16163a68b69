"""The limits that every iteration and factorisation shares."""

MOST_STEPS = 100  # of one run of a Newton method, or of conjugate gradients
STEPS_PER_READ = 4  # of a cheap iteration, between two questions to the device
MOST_ENTRIES = 2**27  # in a problem's matrices, or in their factors: a gigabyte in float64
FAR = 1e4  # a point or an error that has grown by this factor has run away
