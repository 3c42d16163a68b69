"""The limits that every iteration and factorisation shares."""

MOST_STEPS = 100  # of one run of a Newton method, or of conjugate gradients
MOST_PASSES = 20  # of a loop inside one such step
STEPS_PER_READ = 4  # of a cheap iteration, between two questions to the device
MOST_ENTRIES = 2**27  # in a problem's matrices, or in their factors: a gigabyte in float64
FEW_ENTRIES = 2**14  # a pass over fewer takes less time than the Python around it
FAR = 1e4  # a point or an error that has grown by this factor has run away
