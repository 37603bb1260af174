"""The numbers of a series that were set by trying. A pair {2: a, 3: b} goes by dimension."""

# The rough passes halve the resolution of a frame with more voxels than the first. Frames are judged on the second.
ROUGH_VOXELS, JUDGED_VOXELS = {2: 80_000, 3: 120_000}, {2: 10_000, 3: 15_000}
# A start that comes from another pass keeps detail of this many of the solver's voxels.
SEED_VOXELS = 4
# So many of the least alike frames are tried for one that shows the anatomy, on which to plan.
PLANNED_FRAMES = 3
# A frame gets trials of its own if its likeness is below the first, or below the second's share of the frames' median.
SUSPECT_LIKENESS, SUSPECT_SHARE = 0.35, 0.75

# --- Where the contrast changes

# The rough passes that refine what the frames predict of each other.
REFINEMENTS = 3
# The caution of a pass against those predictions.
PREDICTED_CAUTION = 1.0
# So many patterns of contrast are told apart. More would begin to explain the motion.
PATTERNS = 3
# The least share of a frame's variance that counts as its own noise, and the most voxels that its correlations need.
NOISE, SAMPLES = 0.01, 50_000
