"""The numbers of a series that were set by trying. A pair {2: a, 3: b} goes by dimension."""

# The rough passes halve the resolution of a frame with more voxels than the first. Frames are judged on the second.
ROUGH_VOXELS, JUDGED_VOXELS = {2: 80_000, 3: 120_000}, {2: 10_000, 3: 15_000}
# A start that comes from another pass keeps detail of this many of the solver's voxels.
SEED_VOXELS = 4
# What was found from a neighbour's map is kept, unless another start lowers the metric by this much more.
CLEAR_GAIN = 1e-3
# The plan tries the least alike frame, and so many of those whose local correlation is most often negative.
OPPOSED_FRAMES = 2
# In voxels, for the linear methods. A mean has been interpolated and a frame hasn't, which shows in the finest detail.
LINEAR_BLUR = 1.3
# A frame gets trials of its own if its likeness is below the first, or below the second's share of the frames' median.
SUSPECT_LIKENESS, SUSPECT_SHARE = 0.35, 0.75
# The fluid's least caution where the contrast changes. A window holds fewer voxels in a plane.
CHANGING_CAUTION = {2: 3.0, 3: 2.0}
# There a frame joins the mean if no more of its local correlation with the typical frame is negative than this.
MOST_OPPOSED = 0.2
