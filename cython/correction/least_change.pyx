"""One augmented Lagrangian round of the least-change correction, within one tile of the grid.

The nodes on a tile's inner faces stay put, so tiles share nothing and can run at once. Within a tile, nodes
and cells go by a local number: their offsets along the axes, `bits` bits each. Outside it a cell goes by its
position in `slots`, which has one entry a cell, those of the rim included if the rim is held too.
"""

from libc.math cimport fabs
from libc.string cimport memset

from bernstein cimport coefficients_of, edges_of, multiplicity
from enclosure cimport CERTIFIED, UNDEFINED, Enclosure, enclose_cells, lane, safe_state
from lagrangian cimport STILL_NODES, Batch, Problem, augmented_lagrangian, in_lane, moved_edges, shortfall
from lanes cimport FLOAT_LANES, aligned, floats, max_s, min_s, splat_s, total_s
from lattice cimport (
    RIM_SHIFT, Bounds, Lattice, address_of, bounds_of, cell_at, cell_bound, component, corner_of, lattice_of,
    load_corners, set_component,
)
from quasi_newton cimport VECTORS, Minimiser, lay_out, minimise
from round_trips cimport CellTrip, NodeTrip, Trips, add_cell_trips, add_node_trip, add_trip_costs, prepare_trips

import numpy as np

# What a cell carries from round to round. All zero before its first.
cdef struct Constraint:
    float[27] multipliers  # positive against the lower bound, negative against the upper
    float penalty
    float spring
    float margin
    float failures

CONSTRAINT_FLOATS = sizeof(Constraint) // sizeof(float)
SPRING_COLUMN = 28

# sitktopo.correction.least_change.Schedule explains these.
cdef struct Schedule:
    float penalty
    float penalty_growth
    float penalty_limit
    float margin
    float overshoot
    float imbalance
    float patience_folded
    float patience
    float spring
    float spring_growth
    float spring_release
    float slack_spring
    int evaluations

cdef struct Objective:
    Problem problem
    Trips* trips

cdef enum:
    AWAKE = 1      # its nodes move
    NEIGHBOUR = 2  # touches a moving node, and is constrained
    FRINGE = 3     # touches a moving node, and has never been out of bounds


cdef inline void keep_in_plane(const Lattice* f, double* vector) noexcept nogil:
    """In one slice of a volume, drop the part that leaves the plane. J ignores it, and the springs must too."""
    if f.size[2] > 1:
        return
    cdef const double* s = &f.steps[0]
    cdef double across = f.inverse_volume * (vector[0] * (s[1] * s[5] - s[2] * s[4])
                                             + vector[1] * (s[2] * s[3] - s[0] * s[5])
                                             + vector[2] * (s[0] * s[4] - s[1] * s[3]))
    cdef int c
    for c in range(3):
        vector[c] -= across * s[6 + c]


cdef double evaluate(void* objective, floats* move, floats* gradient) noexcept nogil:
    cdef Objective* terms = <Objective*>objective
    cdef double value = augmented_lagrangian(&terms.problem, move, gradient)
    return value + add_trip_costs(terms.trips, <float*>move, <float*>gradient)


cdef class TileSolver:
    """Scratch memory for tiles of under 2 ** bits cells along each axis. One thread uses it at a time."""

    cdef Lattice field, target
    cdef Bounds bounds
    cdef const unsigned char* pinned
    cdef const int* slots
    cdef Constraint* constraints
    cdef Schedule schedule
    cdef Trips trips
    cdef double[9] affine_steps
    cdef double unit
    cdef object keep_alive
    cdef int bits
    cdef int[8] corner_offset
    cdef Py_ssize_t[3] start, end
    # Along each axis, 1 if the rim is held before the first node, and after the last.
    cdef Py_ssize_t[3] rim, far_rim
    cdef int[::1] unknown_of, local_nodes, local_cells, local_fringe
    cdef unsigned char[::1] role, whole, batch_memory, vector_memory
    cdef Py_ssize_t[::1] cells, fringe, unsettled
    cdef Py_ssize_t node_count, cell_count, fringe_count, unsettled_count

    def __init__(self, field, target, bounds, pinned, slots, affine_steps, int bits, rims, trips=None):
        self.field, self.target, self.bounds = lattice_of(field), lattice_of(target), bounds_of(bounds)
        self.pinned, self.slots = <unsigned char*>address_of(pinned), <int*>address_of(slots)
        self.unit = fabs(self.field.inverse_volume) ** (-1.0 / 3)
        self.bits = bits
        cdef int n, solid = self.field.size[2] > 1
        cdef Py_ssize_t capacity = 1 << bits * (2 + solid)
        for n in range(8):
            self.corner_offset[n] = (n & 1) + ((n >> 1 & 1) << bits) + ((n >> 2 & solid) << 2 * bits)
        self.rim = rims[0]
        self.far_rim = rims[1]
        self.unknown_of, self.local_nodes, self.local_cells, self.local_fringe = np.zeros((4, capacity), np.intc)
        self.role, self.whole = np.zeros((2, capacity), np.uint8)
        self.cells, self.fringe, self.unsettled = np.empty((3, capacity), np.intp)
        self.batch_memory = np.empty((capacity // FLOAT_LANES + 2) * sizeof(Batch), np.uint8)
        self.vector_memory = np.empty((VECTORS + 1) * 4 * (capacity + 64) * sizeof(float), np.uint8)
        for n in range(9):
            self.affine_steps[n] = affine_steps[n]
        for n in range(2):
            keep_in_plane(&self.field, self.affine_steps + 3 * n)
        trip_memory = np.empty((trips is not None) * capacity * (sizeof(NodeTrip) + sizeof(CellTrip)), np.uint8)
        if trips is not None:
            prepare_trips(&self.trips, trips, self.unit, trip_memory)
        self.keep_alive = field, target, bounds, pinned, slots, trips, trip_memory

    def relax(self, const Py_ssize_t[::1] awake, start, end, constraints, schedule):
        """Move the nodes of the `awake` cells, and return the tile's cells that are still unsettled."""
        cdef Objective objective
        cdef Problem* problem = &objective.problem
        cdef Minimiser minimiser
        cdef Py_ssize_t k
        for k in range(3):
            self.start[k], self.end[k] = start[k] - self.rim[k], end[k] - self.rim[k]
        self.constraints = <Constraint*>address_of(constraints)
        self.schedule, objective.trips = schedule, &self.trips
        with nogil:
            self.select(awake)
            self.pose(problem, &minimiser)
            if self.trips.capacity:
                self.pose_trips(&self.trips)
            minimise(&minimiser, evaluate, &objective, self.schedule.evaluations, 1e-10 * self.cell_count)
            self.move_nodes(<float*>problem.earlier_move, <float*>minimiser.x)
            self.unsettled_count = 0
            for k in range(problem.batch_count):
                self.review_batch(problem, k, minimiser.x, <float*>minimiser.gradient)
            self.review_fringe()
            memset(&self.role[0], 0, self.role.shape[0])
            for k in range(self.node_count):
                self.unknown_of[self.local_nodes[k]] = 0
        return np.array(self.unsettled[:self.unsettled_count])

    cdef inline Py_ssize_t along(self, int local, int axis) noexcept nogil:
        return self.start[axis] + (local >> axis * self.bits & (1 << self.bits) - 1)

    cdef inline Py_ssize_t in_field(self, int local) noexcept nogil:
        return (self.along(local, 2) * self.field.size[1] + self.along(local, 1)) * self.field.size[0] + (
            self.along(local, 0))

    cdef inline Py_ssize_t cell_of(self, int local) noexcept nogil:
        return cell_at(&self.field, self.along(local, 0), self.along(local, 1), self.along(local, 2))

    cdef inline Py_ssize_t slot_count(self, int axis) noexcept nogil:
        return self.rim[axis] + self.field.cells[axis] + self.far_rim[axis]

    cdef inline Py_ssize_t in_slots(self, int local) noexcept nogil:
        return (((self.along(local, 2) + self.rim[2]) * self.slot_count(1) + self.along(local, 1) + self.rim[1])
                * self.slot_count(0) + self.along(local, 0) + self.rim[0])

    cdef inline int local_corner(self, int local, Py_ssize_t cell, int corner) noexcept nogil:
        """A rim cell's outer corners are its inner ones."""
        cdef int axis, held = cell >> RIM_SHIFT
        if held:
            corner &= ~held
            for axis in range(3):
                corner |= (self.along(local, axis) < 0) << axis
        return local + self.corner_offset[corner]

    cdef inline bint is_pinned(self, Py_ssize_t node) noexcept nogil:
        return self.pinned != NULL and self.pinned[node] != 0

    cdef void release(self, int local) noexcept nogil:
        """Make a node an unknown unless it must stay put, and give a role to the cells around it."""
        cdef int axis, n, at_start = 0, at_end = 0
        cdef Py_ssize_t index
        for axis in range(3):
            index = self.along(local, axis)
            if index == self.start[axis] > -self.rim[axis] or (
                    index == self.end[axis] < self.field.cells[axis] + self.far_rim[axis]):
                return
            at_start |= (index == self.start[axis]) << axis
            at_end |= (index == self.end[axis]) << axis
        if self.is_pinned(self.in_field(local)):
            return
        self.local_nodes[self.node_count] = local
        self.unknown_of[local] = 4 * (STILL_NODES + self.node_count)
        self.node_count += 1
        for n in range(8):
            if not n & at_start and n & at_end == at_end and not self.role[local - self.corner_offset[n]]:
                self.role[local - self.corner_offset[n]] = FRINGE

    cdef void select(self, const Py_ssize_t[::1] awake) noexcept nogil:
        """List the unknown nodes, then the cells that they touch, in memory order."""
        cdef Py_ssize_t k, row, cell
        cdef int n, local, word, node
        self.node_count = self.cell_count = self.fringe_count = 0
        for k in range(awake.shape[0]):
            row = awake[k] // self.slot_count(0)
            local = (awake[k] % self.slot_count(0) - self.rim[0] - self.start[0]
                     + (row % self.slot_count(1) - self.rim[1] - self.start[1] << self.bits)
                     + (row // self.slot_count(1) - self.rim[2] - self.start[2] << 2 * self.bits))
            self.role[local], cell = AWAKE, self.cell_of(local)
            for n in range(8):
                node = self.local_corner(local, cell, n)
                if not self.unknown_of[node]:
                    self.release(node)
        for word in range(self.role.shape[0] // 8):
            if not (<unsigned long long*>&self.role[0])[word]:
                continue
            for local in range(8 * word, 8 * word + 8):
                if not self.role[local]:
                    continue
                cell = self.cell_of(local)
                if self.slots[self.in_slots(local)]:
                    self.role[local] = min(self.role[local], <unsigned char>NEIGHBOUR)
                    self.local_cells[self.cell_count], self.cells[self.cell_count] = local, cell
                    self.cell_count += 1
                else:
                    self.local_fringe[self.fringe_count], self.fringe[self.fringe_count] = local, cell
                    self.fringe_count += 1

    cdef void load_cell(self, Py_ssize_t k, Batch* batch, int i) noexcept nogil:
        cdef Py_ssize_t cell = self.cells[k]
        cdef Constraint* constraint = self.constraints + self.slots[self.in_slots(self.local_cells[k])]
        cdef double lower = cell_bound(&self.field, &self.bounds.lower, cell, 1)
        cdef double upper = min(cell_bound(&self.field, &self.bounds.upper, cell, -1), 1e30)
        cdef double[24] corners
        cdef double per_unit = 1 / self.unit, room = (upper - lower) / 4
        cdef bint whole = True
        cdef int n, unknown
        if constraint.penalty == 0:
            constraint.penalty, constraint.margin = self.schedule.penalty, self.schedule.margin
        load_corners(&self.field, cell, corners, 1)
        for n in range(8):
            keep_in_plane(&self.field, corners + 3 * n)
        for n in range(24):
            in_lane(batch.corners + n, i)[0] = (corners[n] - corners[n % 3]) * per_unit
        for n in range(8):
            unknown = self.unknown_of[self.local_corner(self.local_cells[k], cell, n)]
            batch.unknowns[n][i] = max(unknown, 4 * ((n + i) % STILL_NODES))
            whole &= (unknown != 0) | self.is_pinned(corner_of(&self.field, cell, n))
        self.whole[k] = whole
        for n in range(27):
            in_lane(batch.shifts + n, i)[0] = constraint.multipliers[n]
        in_lane(&batch.penalty, i)[0] = constraint.penalty
        in_lane(&batch.spring, i)[0] = constraint.spring
        in_lane(&batch.lower, i)[0] = lower + min(constraint.margin * max(lower, 1), room)
        in_lane(&batch.upper, i)[0] = upper - min(constraint.margin * max(upper, 1), room)

    cdef void load_batch(self, Problem* p, Py_ssize_t index, float* diagonal) noexcept nogil:
        """Fill a batch, and add its stiffness to the diagonal preconditioner."""
        cdef Batch* batch = p.batches + index
        cdef floats[36] edges
        cdef floats[3] squares
        cdef floats slope, compliance, stiffness
        cdef int n, i, count = <int>min(<Py_ssize_t>FLOAT_LANES, self.cell_count - index * FLOAT_LANES)
        if count < FLOAT_LANES:
            memset(batch, 0, sizeof(Batch))
        for i in range(count):
            self.load_cell(index * FLOAT_LANES + i, batch, i)
        # Dividing the penalty by J's squared slope treats crushed and stretched cells alike.
        edges_of(batch.corners, p.steps, edges)
        squares[0] = squares[1] = squares[2] = splat_s(0)
        for n in range(36):
            squares[n // 12] = squares[n // 12] + edges[n] * edges[n]
        slope = (squares[0] * squares[1] + squares[1] * squares[2] + squares[2] * squares[0]) / splat_s(48)
        batch.penalty = batch.penalty / (slope + splat_s(0.1))
        compliance = splat_s(1) / max_s(batch.penalty, splat_s(1e-30))
        # Unlimited multipliers would run away in a cell that stays stuck.
        for n in range(27):
            batch.shifts[n] = min_s(max_s(batch.shifts[n] * compliance, splat_s(-1)), splat_s(1))
        # Far above the Hessian's diagonal, since a long first step twists cells. The later steps find their own scale.
        stiffness = splat_s(8) * batch.penalty * slope + splat_s(3) * batch.spring
        batch.has_springs = total_s(batch.spring) > 0
        for i in range(count):
            for n in range(8):
                diagonal[batch.unknowns[n][i]] += in_lane(&stiffness, i)[0]

    cdef void pose(self, Problem* p, Minimiser* m) noexcept nogil:
        cdef Py_ssize_t k, node, at
        cdef double per_unit = 1 / self.unit
        cdef int n
        p.batches = <Batch*>aligned(&self.batch_memory[0])
        p.batch_count = (self.cell_count + FLOAT_LANES - 1) // FLOAT_LANES
        p.length = 4 * (STILL_NODES + self.node_count) // FLOAT_LANES + 1
        p.earlier_move = <floats*>aligned(&self.vector_memory[0])
        p.planar = self.field.size[2] == 1
        for n in range(27):
            p.scales[n] = splat_s((1 if self.field.inverse_volume > 0 else -1) / multiplicity(n))
        for n in range(9):
            p.steps[n] = splat_s(self.field.steps[n] / self.unit)
            p.affine_steps[n] = splat_s(self.affine_steps[n] / self.unit)
        memset(p.earlier_move, 0, p.length * sizeof(floats))
        lay_out(m, p.earlier_move + p.length, p.length)
        cdef float* diagonal = <float*>m.inverse_diagonal
        for k in range(p.batch_count):
            self.load_batch(p, k, diagonal)
        for k in range(self.node_count):
            node, at = self.in_field(self.local_nodes[k]), 4 * (STILL_NODES + k)
            diagonal[at] = diagonal[at + 1] = diagonal[at + 2] = 1 / (1 + diagonal[at])
            for n in range(3):
                (<float*>p.earlier_move)[at + n] = (
                    component(&self.field, node, n) - component(&self.target, node, n)) * per_unit

    cdef void pose_trips(self, Trips* trips) noexcept nogil:
        cdef int[8] unknowns
        cdef Py_ssize_t k, cell
        cdef int n, local
        trips.node_count = trips.cell_count = 0
        for k in range(self.node_count):
            add_node_trip(trips, &self.field, self.in_field(self.local_nodes[k]))
        for k in range(self.cell_count + self.fringe_count):
            local = self.local_cells[k] if k < self.cell_count else self.local_fringe[k - self.cell_count]
            cell = self.cell_of(local)
            for n in range(8):
                unknowns[n] = self.unknown_of[self.local_corner(local, cell, n)]
            add_cell_trips(trips, &self.field, cell, unknowns)

    cdef void move_nodes(self, const float* earlier_move, const float* move) noexcept nogil:
        cdef Py_ssize_t k, node, at
        cdef double distance
        cdef int c
        for k in range(self.node_count):
            node, at = self.in_field(self.local_nodes[k]), 4 * (STILL_NODES + k)
            distance = 0
            for c in range(3):
                distance += fabs(move[at + c] + earlier_move[at + c])
            for c in range(self.field.components):
                # A node that turns out not to be needed goes back bit for bit.
                if distance < 1e-6:
                    set_component(&self.field, node, c, component(&self.target, node, c))
                elif move[at + c] != 0:
                    set_component(&self.field, node, c, component(&self.field, node, c) + self.unit * move[at + c])

    cdef void review_batch(self, Problem* p, Py_ssize_t index, floats* move, float* gradient) noexcept nogil:
        """Update the multipliers, and list the cells that need another round."""
        cdef Batch* batch = p.batches + index
        cdef floats[36] edges
        cdef floats[36] normals
        cdef floats[27] forces
        cdef floats gap, overshoot = splat_s(0)
        cdef Enclosure e
        cdef Constraint* constraint
        cdef Py_ssize_t k, first = index * FLOAT_LANES, end = min(first + FLOAT_LANES, self.cell_count)
        cdef int n, i, j = 0, count = 0
        cdef bint fails, cut, is_forced
        moved_edges(p, batch, move, edges)
        coefficients_of(edges, normals, forces)
        for n in range(27):
            gap = shortfall(p, batch, n, forces[n])
            overshoot = max_s(overshoot, max_s(batch.shifts[n], -batch.shifts[n]) - max_s(gap, -gap))
            forces[n] = gap * batch.penalty
        for k in range(first, end):
            if j == count:
                j, count = 0, enclose_cells(&self.field, &self.cells[k], end - k, &e)
            i = k - first
            fails = safe_state(&self.field, &self.bounds, self.cells[k], &e, j) != CERTIFIED
            # A cell that had a node held still has not shown what force it needs.
            if self.whole[k]:
                constraint = self.constraints + self.slots[self.in_slots(self.local_cells[k])]
                for n in range(27):
                    constraint.multipliers[n] = in_lane(forces + n, i)[0]
                self.adapt(constraint, fails, lane(&e.low, j) < 0)
            cut = self.role[self.local_cells[k]] == AWAKE and not self.whole[k]
            is_forced = in_lane(&batch.spring, i)[0] > self.schedule.slack_spring
            if fails or is_forced or self.schedule.overshoot > 0 and (
                    cut or in_lane(&overshoot, i)[0] > self.schedule.overshoot
                    or self.whole[k] and self.unbalanced(p, batch, i, <float*>move, gradient)):
                self.unsettle(self.local_cells[k])
            j += 1

    cdef bint unbalanced(self, Problem* p, Batch* batch, int i, float* move, float* gradient) noexcept nogil:
        """Whether the forces on a cell's nodes are still far from explaining their moves."""
        cdef float residual = 0, distance = 0
        cdef int n, c, at
        for n in range(8):
            for c in range(3):
                at = batch.unknowns[n][i] + c
                residual += gradient[at] * gradient[at]
                distance += (move[at] + (<float*>p.earlier_move)[at]) ** 2
        return residual > self.schedule.imbalance ** 2 * distance + 1e-5

    cdef void adapt(self, Constraint* c, bint fails, bint folded) noexcept nogil:
        cdef Schedule* s = &self.schedule
        if not fails:
            c.spring *= s.spring_release
            return
        c.failures += 1
        c.penalty = min(c.penalty * s.penalty_growth, s.penalty_limit)
        if c.failures > s.patience_folded and not folded:
            c.margin = min(c.margin * 1.05, 0.02)
        if c.failures > (s.patience_folded if folded else s.patience):
            c.spring = min(max(c.spring * s.spring_growth, s.spring), 1000)

    cdef void review_fringe(self) noexcept nogil:
        cdef Enclosure e
        cdef Py_ssize_t k = 0
        cdef int j, count, state
        while k < self.fringe_count:
            count = enclose_cells(&self.field, &self.fringe[k], self.fringe_count - k, &e)
            for j in range(count):
                state = safe_state(&self.field, &self.bounds, self.fringe[k + j], &e, j)
                if state != CERTIFIED and state != UNDEFINED:
                    self.unsettle(self.local_fringe[k + j])
            k += count

    cdef inline void unsettle(self, int local) noexcept nogil:
        self.unsettled[self.unsettled_count] = self.in_slots(local)
        self.unsettled_count += 1
