# What it costs an inverse to miss on a round trip, as a further term of the least-change correction.
#
# A trip starts at a node of the inverse or of the forward field. Lengths and unknowns are as in lagrangian.pxd.

from field_map cimport Map, apply, map_of, node_position, solve
from lagrangian cimport STILL_NODES
from lattice cimport Lattice, address_of, component, load_corners

# A forward node's trip. sitktopo.correction.round_trips.LANDING has the same layout.
cdef struct Landing:
    Py_ssize_t cell
    double[3] place
    double[3] displacement

# The trips that one tile's unknowns affect.
cdef struct NodeTrip:
    double[3] start
    double[3] index  # where the inverse takes it, in the forward grid

cdef struct CellTrip:
    int[8] unknowns
    float[8] shares
    float[3] miss

cdef struct Trips:
    Map forward
    double[3] origin
    double[9] to_index
    double unit
    double weight
    double forward_share
    const Landing* landings
    Py_ssize_t landing_count
    NodeTrip* of_nodes
    CellTrip* of_cells
    Py_ssize_t node_count
    Py_ssize_t cell_count
    Py_ssize_t capacity


cdef inline void prepare_trips(Trips* t, trips, double unit, memory) except *:
    """`memory` holds one NodeTrip and one CellTrip for each of a tile's nodes."""
    cdef double[3] along
    cdef int axis, c
    t.forward, t.unit, t.weight = map_of(trips.forward, trips.affine_steps, 0), unit, trips.weight
    t.forward_share = trips.forward_share
    t.landings, t.landing_count = <Landing*>address_of(trips.landings), len(trips.landings)
    t.capacity = len(memory) // (sizeof(NodeTrip) + sizeof(CellTrip))
    t.of_nodes = <NodeTrip*>address_of(memory)
    t.of_cells = <CellTrip*>(t.of_nodes + t.capacity)
    for axis in range(3):
        t.origin[axis] = trips.origin[axis]
        for c in range(3):
            along[c] = unit * (c == axis)
        solve(t.forward.field.steps, along, t.to_index + 3 * axis)


cdef inline void add_node_trip(Trips* t, const Lattice* inverse, Py_ssize_t node) noexcept nogil:
    """In the order of the unknowns."""
    cdef NodeTrip* trip = t.of_nodes + t.node_count
    cdef double[3] point
    cdef int c
    node_position(inverse, node // inverse.size[0], node % inverse.size[0], t.origin, trip.start)
    for c in range(3):
        point[c] = trip.start[c] + component(inverse, node, c)
    solve(t.forward.field.steps, point, trip.index)
    t.node_count += 1


cdef inline void add_cell_trips(Trips* t, const Lattice* inverse, Py_ssize_t cell, const int* unknowns) noexcept nogil:
    """Those that land in the cell."""
    cdef Py_ssize_t middle, first = 0, end = t.landing_count
    cdef const Landing* landing
    cdef CellTrip* trip
    cdef double[24] corners
    cdef double[3] miss
    cdef double share
    cdef int n, c
    while first < end:
        middle = (first + end) // 2
        first, end = (middle + 1, end) if t.landings[middle].cell < cell else (first, middle)
    while first < t.landing_count and t.landings[first].cell == cell and t.cell_count < t.capacity:
        landing, trip = t.landings + first, t.of_cells + t.cell_count
        load_corners(inverse, cell, corners, 1)
        miss[0], miss[1], miss[2] = landing.displacement[0], landing.displacement[1], landing.displacement[2]
        for n in range(8):
            share = 1
            for c in range(3):
                share *= landing.place[c] if n >> c & 1 else 1 - landing.place[c]
            trip.unknowns[n], trip.shares[n] = unknowns[n], share
            for c in range(3):
                miss[c] += share * corners[3 * n + c]
        for c in range(3):
            trip.miss[c] = miss[c] / t.unit
        first, t.cell_count = first + 1, t.cell_count + 1


cdef inline double cost_of(const double* miss, double* pull) noexcept nogil:
    """Its gradient is `pull` times the miss.

    The sixth power makes the worst trips count most. Past 2.5 voxels it goes on as a square, or it would outpull
    the bounds.
    """
    cdef double square = inner(miss, miss), capped = min(square, 6.25)
    pull[0] = 6 * capped * capped
    return capped * capped * (3 * square - 2 * capped)


cdef inline double add_trip_costs(const Trips* t, const float* moves, float* gradient) noexcept nogil:
    """Returns their sum, and adds its gradient."""
    cdef const CellTrip* trip
    cdef const float* move
    cdef double[9] columns
    cdef double[3] index, miss, by_index
    cdef double pull, total = 0, per_unit = 1 / t.unit
    cdef Py_ssize_t k
    cdef int n, c
    for k in range(t.node_count):
        move = moves + 4 * (STILL_NODES + k)
        for c in range(3):
            index[c] = t.of_nodes[k].index[c] + (
                move[0] * t.to_index[c] + move[1] * t.to_index[3 + c] + move[2] * t.to_index[6 + c])
        apply(&t.forward, index, miss, columns)
        for c in range(3):
            miss[c] = (miss[c] - t.of_nodes[k].start[c]) * per_unit
        total += cost_of(miss, &pull)
        for c in range(3):
            by_index[c] = t.weight * pull * per_unit * inner(columns + 3 * c, miss)
        for c in range(3):
            gradient[4 * (STILL_NODES + k) + c] += inner(t.to_index + 3 * c, by_index)
    for k in range(t.cell_count):
        trip = t.of_cells + k
        for c in range(3):
            miss[c] = trip.miss[c]
            for n in range(8):
                miss[c] += trip.shares[n] * moves[trip.unknowns[n] + c]
        total += t.forward_share * cost_of(miss, &pull)
        pull *= t.forward_share
        for n in range(8):
            for c in range(3 if trip.unknowns[n] else 0):
                gradient[trip.unknowns[n] + c] += t.weight * pull * trip.shares[n] * miss[c]
    return t.weight * total


cdef inline double inner(const double* a, const double* b) noexcept nogil:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
