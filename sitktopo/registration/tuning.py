"""Every number of the registration that was set by trying, with what it means. Nothing here follows from theory.

Lengths are in a level's mean voxels, and intensities run from 0 to 1. A pair {2: a, 3: b} goes by dimension.
"""

# --- Intensities

# What is this many times as bright as nearly all else is metal, a hot spot or a fault.
OUTLIER_FENCE = 3
# Values are cut off this far beyond the robust range, so that no outlier outweighs the anatomy around it.
HEADROOM = 0.5
# Padding lies at least this far below every real value, as a share of their range.
PADDING_GAP = 0.15
# A variance below this counts as noise, in a window of `lncc` and between the patches of `mind`.
NOISE_VARIANCE = 1e-4

# --- Voxels

# No scan is reduced to fewer voxels than this, and one of up to twice as many is taken as it is.
AFFORDABLE_VOXELS = 4_000_000
# As scanners sample them, second differences have about this many times the power of the first ones.
NATIVE_ROUGHNESS = 2.0
# A level keeps at least so many voxels along each axis, and along its longest one.
THINNEST_AXIS, LONGEST_AXIS = 8, 16
# The blur before a scan is shrunk, in the new voxels.
ANTIALIASING = 0.45
# Descriptors take a dozen volumes, so a larger scan is compared on this many voxels.
MOST_DESCRIBED = 1_500_000

# --- Metrics

# Of the window of `lncc`.
WINDOW_RADIUS = 2
# The histogram of `mi` adapts to the field, so its curvature is raised by the second number against overfitting.
HISTOGRAM_BINS, HISTOGRAM_DAMPING = 32, 2.0
# How far the patches of `mind` lie from their voxel, and their width.
PATCH_REACH, PATCH_WIDTH = 1.0, 0.8
# For `ngf`, gradients well below this count as noise.
LEAST_EDGE = 0.03
# How many times more bending resistance Beltrami needs under a metric of one contrast's windows, and of two contrasts.
LOCAL_NOISINESS, CROSS_NOISINESS = 8.0, 30.0

# --- The affine stage

# Twelve parameters need no more voxels than the first, and a histogram no fewer than the second.
MOST_AFFINE_VOXELS, FEWEST_AFFINE_VOXELS = 700_000, 2_000
# In degrees: the near starts are turned this far each way.
NEAR_TURN = 35
# The most evaluations of one rigid descent, and of an affine one.
RIGID_EVALUATIONS, AFFINE_EVALUATIONS = 30, 50

# --- The sweep of all shifts

# The most voxels of the copy that is swept.
SWEPT_VOXELS = 40_000
# It tries turns of up to so many degrees, half that in a volume, and in a plane scales of up to this factor.
SWEPT_TURN, SWEPT_SCALE = 20, 1.5
# How far a typical point moves from one of those to the next.
SWEEP_STEP = 2.5
# An edge counts half where its squared slope is so many times the median.
RIM_STRENGTH = 100.0
# The width of the surroundings whose mean direction is taken off, since broad shapes would match anywhere.
SWEEP_SURROUNDINGS = 8.0

# --- The trials

# The most voxels of the copy that a trial registers, which shows organs, and of the one that shows their tissues.
COARSE_VOXELS, FINE_VOXELS = {2: 20_000, 3: 120_000}, {2: 20_000, 3: 1_200_000}
# The same for the copy that is searched, and for the one on which `mind` judges what a trial found.
SEARCHED_VOXELS, REFEREED_VOXELS = {2: 5_000, 3: 60_000}, {2: 80_000, 3: 500_000}
# From coarse to fine.
TRIAL_ITERATIONS = (25, 20, 6)
# How far the discrete search reaches, the width of its window, and the distance between its nodes.
SEARCH_REACH, SEARCH_WINDOW, SEARCH_NODE_SPACING = 5.0, 1.2, 1.5
# Its pull towards the neighbours' choice in each round, for a squared voxel, as a share of the mean cost.
SEARCH_COUPLINGS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)

# --- The plan

# To replace the affine stage's map, a turned one or the given one must leave at most this share of its mismatch.
TURN_SHARE, GIVEN_SHARE = 0.8, 0.97
# The given one must also keep this share of its overlap.
KEPT_OVERLAP = 0.9
# The sweep's peak replaces a start if it is above chance's best and so many times as high. A sure start is spared it.
CHANCE_HEIGHT, PEAK_GAIN, SURE_HEIGHT = 6.5, 2.0, 12.0
# The landmarks' own fit replaces a start that misses them by this share of the anatomy's width more.
LANDMARK_REACH = 0.1
# The search's start must leave at most this share of the mismatch.
SEARCH_SHARE = 0.985
# Within one contrast only mismatch makes correlation negative, and at most this share of it, plus this much.
OPPOSED_SHARE, OPPOSED_NOISE = 0.45, 0.02
# Nor does following the intensities leave the descriptors this many times further apart than they need be.
MISLED = 1.2
# More caution must leave at most this share of the mismatch that none does. Of those within a tie, the most wins.
CAUTION_SHARE, CAUTION_TIE = 0.95, 1.03
# A step rests on this many voxels for each unit of the scans' ratio of noise to shared signal.
SUPPORT = 21
# The widths of the Gaussians that hold so many voxels, and the caution that each asks for.
SUPPORT_WIDTHS, SUPPORT_CAUTIONS = (1.5, 2.0, 2.5, 4.0), (0, 1, 1, 2)

# --- The doubts

# Two unrelated bodies can reach this likeness by their outlines alone.
CHANCE_LIKENESS = 0.45
# Below that, likeness must exceed the share of negative correlation, which chance puts at 1/2, by this much.
LEAST_EVIDENCE = 0.12
# Trials each way that agree within the first vouch for a weak likeness above the third. The second is a doubt itself.
AGREED, DISAGREED, LEAST_LIKENESS = 1.2, 1.8, 0.15
# Scans this alike always agree, so the second trial is spared.
SURE_LIKENESS = 0.7
# A mirror image is suspected if it leaves less than this share of the mismatch, and so is a missing affine stage.
MIRROR_SHARE, REALIGNED_SHARE = 0.85, 0.7
# The share of the smaller scan that the other must cover.
LEAST_OVERLAP = 0.3

# --- The fluid method

# From coarse to fine, and the RMS step that ends a level.
FLUID_ITERATIONS, FLUID_TOLERANCE = (50, 50, 40, 20), 0.002
# The longest step before it is multiplied by the gain, and the share of the last step that is kept.
LONGEST_STEP, GAIN, MOMENTUM = 0.5, 1.7, 0.6
# Smoothing moves a node by about this at most, so it irons out noise but yields where the images insist.
SMOOTHING_LIMIT = 0.08
# A volume may grow or shrink by the first factor freely, and a length by the second. Beyond them the field is eased.
FREE_VOLUME, FREE_STRETCH = 6.0, 3.6
# That sets in between these kinships. Organs that differ more can be matched only by extreme strain.
EASED_KINSHIP = (0.38, 0.48)
# The most passes of that after one step, and after the last.
EASING_PASSES, LAST_EASING_PASSES = 1, 100
# Its settings at a caution of 0, 1, 2 and 3. `Fluid` says what each is.
BY_CAUTION = {
    "step_smoothing": (0.95, 2.5, 4.0, 6.0),
    "field_smoothing": (0.5, 1.5, 1.5, 3.0),
    "finest_field_smoothing": (0.9, 1.5, 1.5, 3.0),
    "least_smoothing": (0.25, 1.0, 1.0, 1.0),
    "floor": (0.4, 0.5, 2.0, 2.0),
}
# A smooth trial that explains the scans leaves little fine motion. Between these kinships, the settings at a caution
# of 0 go over to the following ones.
EXPLAINED, WHEN_EXPLAINED = (0.7, 0.8), {"step_smoothing": 1.5, "finest_field_smoothing": 1.1}
# Those for trials, and for a metric that learns its own match of intensities, which a sharp field would overfit.
WARY = {"step_smoothing": 1.3, "field_smoothing": 1.0, "finest_field_smoothing": 1.0, "floor": 0.5}
# The guide's weight beside the metric, at each caution.
GUIDANCE = (3.0, 0.2, 1.0, 1.0)
# The guide is this much finer in detail than its level, and leads only levels of at most this many voxels.
GUIDE_DETAIL, MOST_GUIDED = 4, 300_000
# Its finest descriptors guide only as far as the anatomy is the same: not at all below the first kinship.
TRUSTED_KINSHIP = (0.5, 0.7)

# --- One subject

# From this kinship on, two scans are taken for one subject's that has hardly changed.
RESCAN_KINSHIP = 0.92
# A window of `lncc` counts by its variance up to so many times the noise's: in rescans, visits and two people's scans.
RESCAN_FLOOR, VISIT_FLOOR, STRANGER_FLOOR = 20.0, 220.0, 10.0
# The fluid method's settings for visits. Smoothing the field would shrink the change, so the steps are smoothed.
FOR_VISITS = {"step_smoothing": 3.7, "field_smoothing": 0.25, "finest_field_smoothing": 0.25, "least_smoothing": 1.0}
# Both visits are blurred this much, since what their voxels alias differs with the pose.
VISIT_BLUR = 0.55
# The two visits' brightness is made equal over this share of the anatomy's width.
BIAS_SHARE = 0.2

# --- Spring demons

# The curvature that every voxel has, as a share of the mean, under `ssd` and under any other metric.
DIRECT_FLOOR, INDIRECT_FLOOR = 1e-4, 0.05
# How often strategy S2 sweeps around folds.
EXTRA_SWEEPS = 4

# --- B-splines

# From coarse to fine, and the RMS move that ends a level.
SPLINE_ITERATIONS, SPLINE_TOLERANCE = (30, 30, 25, 12), 0.003
# The default grid. It widens from the first width to the second where it would have more patches than the third.
PATCH_VOXELS, MOST_PATCHES = (4, 5), 30_000
# The cost of bending, and the curvature that every node has, relative to the metric's over a patch.
BENDING, SPLINE_FLOOR = 0.0005, 0.3
# Levenberg and Marquardt's least factor, and by how much a node overshoots its own minimum.
LEAST_DAMPING, RELAXATION = 0.03, 1.3

# --- Beltrami

# The paper's alpha 1, alpha 2 and beta, relative to the curvature of the images' edges.
FIRST_ORDER, SECOND_ORDER, DISTORTION = 0.005, 0.012, 0.2
# A level has converged when a step gains less than this share of what the level has gained, and of what is left.
BELTRAMI_TOLERANCE = 0.04
# A residual counts as curvature, as in demons, so that a step is seldom much longer than this.
BELTRAMI_REACH = 3.0
# The blur of the slopes that a stuck level tries.
FAR_SIGHT = 1.5
# A level of up to the first count is solved more exactly. Below the second the tolerance tightens, as steps are cheap.
SMALL_LEVEL, LARGE_LEVEL = 300_000, 4_000_000
# The conjugate gradients' steps on other levels and on small ones, and their tolerance.
SOLVER_STEPS, SMALL_SOLVER_STEPS, SOLVER_TOLERANCE = 6, 20, 0.1
# With landmarks alone a thin plate folds readily, so distortion and the landmarks count this many times more.
LANDMARKS_ALONE = 25

# --- The linear methods

# Scans of one contrast are blurred this much, since interpolation blurs only the moving one, and unevenly.
LINEAR_BLUR = 0.75

# --- Steering

# A stiffness of 1 smooths over this share of the anatomy's width.
STIFFEST_SHARE = 0.12
# That length needs no more than this many voxels.
VOXELS_A_LENGTH = 4
# As shares of that length: the fluid's and the springs' smoothing of the field, and Beltrami's length of stretching.
FLUID_LENGTH, SPRING_LENGTH, BELTRAMI_LENGTH = 0.6, 0.6, 0.35
# The same for a B-spline's grid, and for its length of bending.
SPLINE_GRID_LENGTH, SPLINE_BENDING_LENGTH = 1.5, 0.55
# The weights of a landmark, of the labels and of a rigid body's voxel, relative to the images' curvature.
LANDMARK_WEIGHT, LABEL_WEIGHT, RIGID_WEIGHT = 300.0, 100.0, 30.0
# That of a rigid body's voxel for a solver that moves one node at a time, and its growth with each sweep.
WEAK_RIGID_WEIGHT, RIGID_GROWTH = 1.0, 1.5
