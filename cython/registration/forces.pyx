"""From a metric's derivative to a step of the displacement, and the springs that smooth it.

Displacements are in voxels, x first. `spacing` is relative to its geometric mean.
"""

from lanes cimport (
    FLOAT_LANES, dot, floats, load_s, max_s, positive_s, rough_inverse_root_s, splat_s, sqrt_s, total_s,
)
from rows cimport Cursor, advance, central_gradient, ends_row, in_row, load, load_near, store, walk

cdef struct Settings:
    float per_length[3]
    float fixed_share
    float damping
    float threshold


cdef inline floats add_terms(const float* fixed, const float* warped, const Cursor* at, floats d, floats h,
                             floats residual, const Settings* settings, floats* terms) noexcept nogil:
    """Add one channel's force and curvature to `terms`, and return the curvature before its damping."""
    cdef floats[3] gradient, of_fixed
    cdef floats curvature
    cdef int c
    central_gradient(warped, at, gradient)
    if settings.fixed_share:
        central_gradient(fixed, at, of_fixed)
        for c in range(3):
            gradient[c] += splat_s(settings.fixed_share) * (of_fixed[c] - gradient[c])
    if settings.threshold:
        d *= positive_s(max_s(residual, -residual) - splat_s(settings.threshold))
    for c in range(3):
        gradient[c] *= splat_s(settings.per_length[c])
        terms[c] -= d * gradient[c] * splat_s(settings.per_length[c])
    curvature = h * dot(gradient, gradient)
    terms[3] += curvature + splat_s(settings.damping) * d * residual
    return curvature


cdef Settings settings_of(const float[::1] spacing, float fixed_share, float damping, float threshold):
    cdef Settings settings
    settings.fixed_share, settings.damping, settings.threshold = fixed_share, damping, threshold
    for c in range(3):
        settings.per_length[c] = 1 / spacing[c]
    return settings


def add_force(const float[:, :, ::1] fixed, const float[:, :, ::1] warped, const float[:, :, ::1] derivative,
              const float[:, :, ::1] curvature, float curvature_scale, const float[::1] spacing,
              float fixed_share, float damping, float threshold, float weight, bint first,
              float[:, :, :, ::1] force, Py_ssize_t first_row, Py_ssize_t end_row):
    """Add one channel's force, -d g, and as the fourth volume its curvature, h |g|^2 + damping d^2 / h.

    With d the difference and h = 1, their ratio is the demons step. g blends the warped image's gradient with
    `fixed_share` of the fixed image's. Voxels with |d| / h under `threshold` exert no force. Returns the summed
    curvature.
    """
    cdef Cursor at = walk(&fixed.shape[0], first_row, end_row)
    cdef Settings settings = settings_of(spacing, fixed_share, damping, threshold)
    cdef floats[4] terms
    cdef floats d, h, row_total = splat_s(0)
    cdef double total = 0
    cdef int c
    with nogil:
        while advance(&at):
            for c in range(4):
                terms[c] = splat_s(0) if first else load(&force[c, 0, 0, 0], &at)
            h = load(&curvature[0, 0, 0], &at) * splat_s(curvature_scale * weight)
            d = load(&derivative[0, 0, 0], &at) * splat_s(weight) * positive_s(h)
            row_total += in_row(&at, 0) * add_terms(
                &fixed[0, 0, 0], &warped[0, 0, 0], &at, d, h, d / max_s(h, splat_s(1e-12)), &settings, terms)
            for c in range(4):
                store(&force[c, 0, 0, 0], &at, terms[c])
            if ends_row(&at):
                total, row_total = total + total_s(row_total), splat_s(0)
    return total


def force_of_differences(const float[:, :, :, ::1] fixed, const float[:, :, :, ::1] warped,
                         const float[:, :, ::1] weight, const float[::1] shares, const float[::1] spacing,
                         float fixed_share, float damping, float threshold, float[:, :, :, ::1] force,
                         Py_ssize_t first_row, Py_ssize_t end_row):
    """`add_force` for the squared differences of all channels. Returns the summed cost, weight and curvature."""
    cdef Cursor at = walk(&weight.shape[0], first_row, end_row)
    cdef Settings settings = settings_of(spacing, fixed_share, damping, threshold)
    cdef floats[4] terms
    cdef floats[3] row = [splat_s(0), splat_s(0), splat_s(0)]
    cdef double[3] sums = [0, 0, 0]
    cdef floats w, h, residual
    cdef Py_ssize_t c
    with nogil:
        while advance(&at):
            for c in range(4):
                terms[c] = splat_s(0)
            w = load(&weight[0, 0, 0], &at) * in_row(&at, 0)
            row[1] += w
            for c in range(shares.shape[0]):
                h = w * splat_s(2 * shares[c])
                residual = load(&warped[c, 0, 0, 0], &at) - load(&fixed[c, 0, 0, 0], &at)
                row[0] += splat_s(0.5) * h * residual * residual
                row[2] += add_terms(
                    &fixed[c, 0, 0, 0], &warped[c, 0, 0, 0], &at, h * residual, h, residual, &settings, terms)
            for c in range(4):
                store(&force[c, 0, 0, 0], &at, terms[c])
            if ends_row(&at):
                for c in range(3):
                    sums[c], row[c] = sums[c] + total_s(row[c]), splat_s(0)
    return sums


def add_step(const float[:, :, :, ::1] force, float floor, float gain, float keep, const float[::1] spacing,
             float[:, :, :, ::1] out, Py_ssize_t first_row, Py_ssize_t end_row):
    """out = keep out + gain force / (curvature + floor). Returns the steps' summed squared lengths."""
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef floats scale, step, squares = splat_s(0)
    cdef double total = 0
    cdef int c
    with nogil:
        while advance(&at):
            scale = splat_s(gain) * in_row(&at, 0) / (load(&force[3, 0, 0, 0], &at) + splat_s(floor))
            for c in range(3):
                step = load(&force[c, 0, 0, 0], &at) * scale
                squares += step * step * splat_s(spacing[c] * spacing[c])
                store(&out[c, 0, 0, 0], &at, step + splat_s(keep) * load(&out[c, 0, 0, 0], &at) if keep else step)
            if ends_row(&at):
                total, squares = total + total_s(squares), splat_s(0)
    return total


def limit_change(const float[:, :, :, ::1] before, float limit, float least, const float[::1] spacing,
                 float[:, :, :, ::1] after, Py_ssize_t first_row, Py_ssize_t end_row):
    """Shorten each vector's change from `before` to `after` smoothly, to about `limit` plus a `least` share."""
    cdef Cursor at = walk(&after.shape[1], first_row, end_row)
    cdef floats[3] start, change
    cdef floats scale
    cdef int c
    with nogil:
        while advance(&at):
            scale = splat_s(1)
            for c in range(3):
                start[c] = load(&before[c, 0, 0, 0], &at)
                change[c] = load(&after[c, 0, 0, 0], &at) - start[c]
                scale += change[c] * change[c] * splat_s(spacing[c] * spacing[c] / (limit * limit))
            scale = splat_s(least) + splat_s(1 - least) / sqrt_s(scale)
            for c in range(3):
                store(&after[c, 0, 0, 0], &at, start[c] + scale * change[c])


cdef inline void add_spring(const float** volumes, const Cursor* at, int dx, int dy, int dz, floats* own,
                            floats* spacing, floats* pull) noexcept nogil:
    """Add one neighbour's pull, and as the fourth sum its stiffness: 1 / the deformed length."""
    cdef floats[3] difference, edge
    cdef floats stiffness
    cdef int c
    if not (0 <= at.y + dy < at.height and 0 <= at.z + dz < at.depth):
        return
    # A lane that runs into the next row gets no stiffness, so only the volume's ends need care.
    cdef Py_ssize_t node = (at.row + dz * at.height + dy) * at.width + at.x + dx
    cdef bint within = 0 <= node <= at.depth * at.height * at.width - FLOAT_LANES
    for c in range(3):
        difference[c] = (load_s(volumes[c] + node) if within else load_near(volumes[c], at, dx, dy, dz)) - own[c]
        edge[c] = (difference[c] + splat_s(dx if c == 0 else dy if c == 1 else dz)) * spacing[c]
    stiffness = rough_inverse_root_s(dot(edge, edge) + splat_s(1e-6))
    if dx and (at.x == 0 or ends_row(at)):
        stiffness *= in_row(at, dx)
    for c in range(3):
        pull[c] += stiffness * difference[c]
    pull[3] += stiffness


def relax_springs(const float[:, :, :, ::1] displacement, const float[::1] spacing, float share,
                  float[:, :, :, ::1] out, Py_ssize_t first_row, Py_ssize_t end_row):
    """Move each node `share` of the way to its springs' equilibrium.

    The mesh is Kuhn's: six tetrahedra a cell around the main diagonal, so 14 springs a node. In a plane that
    leaves two triangles a cell and 6 springs.
    """
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef const float* volumes[3]
    cdef floats[3] own, lengths
    cdef floats[4] pull
    cdef int c, n
    with nogil:
        for c in range(3):
            volumes[c], lengths[c] = &displacement[c, 0, 0, 0], splat_s(spacing[c])
        while advance(&at):
            for c in range(3):
                own[c], pull[c] = load(volumes[c], &at), splat_s(0)
            pull[3] = splat_s(1e-20)
            # Spelled out, so that the compiler sees which offsets are zero.
            for n in range(-1, 2, 2):
                add_spring(volumes, &at, n, 0, 0, own, lengths, pull)
                add_spring(volumes, &at, 0, n, 0, own, lengths, pull)
                add_spring(volumes, &at, n, n, 0, own, lengths, pull)
                add_spring(volumes, &at, 0, 0, n, own, lengths, pull)
                add_spring(volumes, &at, n, 0, n, own, lengths, pull)
                add_spring(volumes, &at, 0, n, n, own, lengths, pull)
                add_spring(volumes, &at, n, n, n, own, lengths, pull)
            pull[3] = splat_s(share) / pull[3]
            for c in range(3):
                store(&out[c, 0, 0, 0], &at, own[c] + pull[c] * pull[3])
