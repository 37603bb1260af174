"""The numbers of a series that were set by trying. A pair {2: a, 3: b} goes by dimension."""

# The rough passes halve the resolution of a frame with more voxels than the first. Frames are judged on the second.
ROUGH_VOXELS, JUDGED_VOXELS = {2: 80_000, 3: 120_000}, {2: 10_000, 3: 15_000}
# A start that comes from another pass keeps detail of this many of the solver's voxels.
SEED_VOXELS = 4
# The plan tries the least alike frame, and so many of those whose local correlation is most often negative.
OPPOSED_FRAMES = 2
# In voxels, for the linear methods. A mean has been interpolated and a frame hasn't, which shows in the finest detail.
LINEAR_BLUR = 1.3
# A frame gets trials of its own if its likeness is below the first, or below the second's share of the frames' median.
SUSPECT_LIKENESS, SUSPECT_SHARE = 0.35, 0.75

# --- Where the contrast changes

# The rough passes that refine what the frames predict of each other.
REFINEMENTS = 2
# The caution of a pass against those predictions.
PREDICTED_CAUTION = 2.0
# So many patterns of contrast are told apart. More would begin to explain the motion.
PATTERNS = 4
# The least share of a frame's variance that counts as its own noise, and the most voxels that its correlations need.
NOISE, SAMPLES = 0.003, 50_000
