/* The joint method for a bunch of families, by one warp. Its lanes take the families, or their
 * images, or the squares of their searches, so that many small steps go side by side.
 *
 * Floats judge the squares, which only says where to start a walk. Walks and descents are in
 * doubles: beside a galaxy, an error of 1e-5 arcsec on the way can end them in another minimum.
 */
#ifndef GPU_CHI2_JOINT_CUH
#define GPU_CHI2_JOINT_CUH

#include "gpu/chi2/prober.cuh"

struct bunch {
    const struct gpu_row *row;
    int first_family, first_image, end_image;
    int family; /* this lane's, or -1 */
    struct gpu_square *squares;
};

/* The error of a miss in floats, in arcsec: 64 roundoffs of the place and of a large deflection. */
LENS_HOT double rough_error(double x, double y)
{
    return (fabs(x) + fabs(y) + 100) / (1 << 18);
}

/* Floats serve while a square is large beside that. */
LENS_HOT bool floats_serve(const struct gpu_row *row, struct square square)
{
    return !row->needs_doubles && square.half > 4 * rough_error(square.x, square.y);
}

/* Adds the nonlinearity within `radius` to *bound, unless that is NULL for all lanes. */
LENS_APART void look_at(const struct gpu_row *row, struct look look, double radius,
                        struct lens_nonlinearity *bound, struct lens_point *point)
{
    struct lens_point found = warp_look(row, look, [&](int plane, struct sight sight) {
        if (bound)
            warp_bend(row, sight, plane, look.owner, radius, bound);
    });
    if (look.wanted)
        *point = found;
}

LENS_HOT bool in_families(const struct bunch &bunch, unsigned families, int image)
{
    return image < bunch.end_image &&
           families >> (bunch.row->base.model->source_of_point[image] - bunch.first_family) & 1;
}

/* Takes the descents of the active lanes' families, which have begun, to their ends. */
LENS_HOT void descend(const struct bunch &bunch, bool active)
{
    const struct lens_row *row = &bunch.row->base;
    for (;;) {
        bool steps = active && !row->work.descents[bunch.family].done;
        __syncwarp();
        unsigned families = __ballot_sync(ALL_LANES, steps);
        if (!families)
            return;
        for (int first = bunch.first_image; first < bunch.end_image; first += WARP) {
            int image = lens_min(first + lane_index(), bunch.end_image - 1);
            struct lens_follower *f = &row->work.followers[image];
            look_at(bunch.row,
                    {in_families(bunch, families, first + lane_index()), false, false, image,
                     f->next_x, f->next_y},
                    0, NULL, &f->trial);
        }
        __syncwarp();
        if (steps)
            lens_joint_feed(row, bunch.family);
    }
}

/* The squares that wait, in a ring; and the leaves, which wait for a walk. */
struct queues {
    int head, tail, leaves;
    unsigned hard; /* this lane's squares that found no room, as a bit for each family */
};

LENS_HOT unsigned family_bit(const struct bunch &bunch, int image)
{
    return 1U << (bunch.row->base.model->source_of_point[image] - bunch.first_family);
}

LENS_HOT struct gpu_square packed(const struct gpu_hunt *hunt, struct square square, int image)
{
    return {(float)(square.x - hunt->goal.x), (float)(square.y - hunt->goal.y), (float)square.half,
            (float)square.floor, image};
}

LENS_HOT void push(const struct bunch &bunch, struct queues *queues, bool pushes, int image,
                   struct square square)
{
    unsigned pushers = __ballot_sync(ALL_LANES, pushes);
    int at = queues->tail + rank_in(pushers), end = queues->head + GPU_QUEUE;
    if (pushes && at < end)
        bunch.squares[at % GPU_QUEUE] = packed(&bunch.row->hunts[image], square, image);
    else if (pushes)
        queues->hard |= family_bit(bunch, image);
    queues->tail = lens_min(queues->tail + __popc(pushers), end);
}

LENS_APART void begin_hunt(const struct gpu_row *row, int image)
{
    const int *begin = row->base.model->family_begin + row->base.model->source_of_point[image];
    struct gpu_hunt *hunt = &row->hunts[image];
    hunt->score = joint_challenge(&row->base, image, joint_springs(&row->base, begin[0], begin[1]),
                                  &hunt->view, &hunt->goal);
    hunt->found = false;
}

LENS_APART bool needs_search(const struct gpu_row *row, int image, double radius,
                             struct lens_nonlinearity bound)
{
    const struct lens_goal *goal = &row->hunts[image].goal;
    struct lens_point observed = lens_goal_view(goal, lens_row_observed(&row->base, image));
    struct lens_point end = lens_goal_view(goal, row->base.work.ends[image]);
    return radius < LENS_MAX_COORDINATE &&
           !lens_search_is_needless(goal, &observed, &end, radius, search_viewed(goal, bound));
}

/* Queues the quarters around each image of some families that may have a rival. */
LENS_HOT void begin_hunts(const struct bunch &bunch, unsigned families, struct queues *queues)
{
    const struct lens_row *row = &bunch.row->base;
    for (int first = bunch.first_image; first < bunch.end_image; first += WARP) {
        int image = lens_min(first + lane_index(), bunch.end_image - 1);
        bool wanted = in_families(bunch, families, first + lane_index());
        const struct gpu_hunt *hunt = &bunch.row->hunts[image];
        if (wanted)
            begin_hunt(bunch.row, image);
        double radius = wanted ? lens_search_radius(&hunt->goal, hunt->score) : 1;
        struct lens_nonlinearity bound = {0, 0};
        for (int plane = 0; plane < row->model->plane_count; plane++)
            warp_bend(bunch.row,
                      {wanted, false, 0, lens_path_row(&row->work, plane, PATH_X)[image],
                       lens_path_row(&row->work, plane, PATH_Y)[image]},
                      plane, image, radius, &bound);
        wanted = wanted && needs_search(bunch.row, image, radius, bound);
        const struct lens_image *seen = &row->model->images[image];
#pragma unroll 1
        for (int i = 0; i < 4; i++)
            push(bunch, queues, wanted, image, search_quarter(seen->x, seen->y, radius, i));
    }
}

LENS_HOT struct square unpacked(const struct gpu_row *row, struct gpu_square entry)
{
    const struct lens_image *seen = &row->base.model->images[entry.image];
    return {seen->x + entry.x, seen->y + entry.y, entry.half, entry.floor};
}

/* Splits, drops or makes a leaf of each of up to 32 squares. */
LENS_APART void judge_squares(const struct bunch &bunch, struct queues *queues)
{
    const struct gpu_row *row = bunch.row;
    int count = lens_min(queues->tail - queues->head, WARP);
    struct gpu_square entry =
        bunch.squares[(queues->head + lens_min(lane_index(), count - 1)) % GPU_QUEUE];
    const struct gpu_hunt *hunt = &row->hunts[entry.image];
    struct square square = unpacked(row, entry);
    bool wanted = lane_index() < count && square.floor < hunt->score;
    bool rough = !__ballot_sync(ALL_LANES, wanted && !floats_serve(row, square));
    double radius = SEARCH_DIAGONAL * square.half;
    struct lens_nonlinearity bound = {0, 0};
    struct lens_point p = {0};
    queues->head += count;
    look_at(row, {wanted, false, rough, entry.image, square.x, square.y}, radius, &bound, &p);
    p = lens_goal_view(&hunt->goal, p);
    struct verdict verdict =
        search_judge(&hunt->goal, &p, square, search_viewed(&hunt->goal, bound),
                     rough ? hunt->view.norm * rough_error(square.x, square.y) : 0, hunt->score);
    bool splits = wanted && verdict.splits;
#pragma unroll 1
    for (int i = __ballot_sync(ALL_LANES, splits) ? 0 : 4; i < 4; i++) {
        struct square quarter = search_quarter(square.x, square.y, square.half, i);
        search_floor(&hunt->goal, &p, verdict.ux, verdict.uy, verdict.bound.swing, &quarter);
        push(bunch, queues, splits && quarter.floor < hunt->score, entry.image, quarter);
    }
    const struct lens_point *end = &row->base.work.ends[entry.image];
    double dx = end->x - square.x, dy = end->y - square.y;
    bool is_leaf = wanted && verdict.settles && dx * dx + dy * dy >= radius * radius &&
                   search_is_promising(&hunt->goal, &p, square.half, verdict.bound);
    unsigned leaves = __ballot_sync(ALL_LANES, is_leaf);
    if (is_leaf)
        bunch.squares[GPU_QUEUE + queues->leaves + rank_in(leaves)] = entry;
    queues->leaves += __popc(leaves);
}

LENS_APART void step_walk(struct lens_walk *walk, const struct lens_goal *goal,
                          const struct lens_point *seen, bool begins)
{
    struct lens_point trial = lens_goal_view(goal, *seen);
    if (begins)
        lens_walk_begin(walk, goal, &trial, walk->radius);
    else
        lens_walk_feed(walk, &trial);
}

/* Takes note of where a walk ended. */
LENS_HOT void offer(const struct gpu_row *row, int image, const struct lens_point *end)
{
    struct gpu_hunt *hunt = &row->hunts[image];
    const struct lens_point *known = &row->base.work.ends[image];
    double score = search_score(&hunt->goal, end), dx = end->x - known->x, dy = end->y - known->y;
    if (!(score < hunt->score) || dx * dx + dy * dy < SEARCH_SAME * SEARCH_SAME)
        return;
    hunt->score = score;
    hunt->x = end->x;
    hunt->y = end->y;
    hunt->found = true;
}

/* Walks downhill from up to 32 leaves. Returns the rounds of looks. */
LENS_APART int walk_leaves(const struct bunch &bunch, struct queues *queues)
{
    const struct gpu_row *row = bunch.row;
    int count = lens_min(queues->leaves, WARP), rounds = 0;
    queues->leaves -= count;
    struct gpu_square entry =
        bunch.squares[GPU_QUEUE + queues->leaves + lens_min(lane_index(), count - 1)];
    const struct gpu_hunt *hunt = &row->hunts[entry.image];
    struct square square = unpacked(row, entry);
    bool active = lane_index() < count && square.floor < hunt->score;
    struct lens_walk walk;
    struct lens_point seen;
    walk.next_x = square.x;
    walk.next_y = square.y;
    walk.radius = SEARCH_DIAGONAL * square.half;
    for (walk.done = !active; __ballot_sync(ALL_LANES, !walk.done); rounds++) {
        look_at(row, {!walk.done, false, false, entry.image, walk.next_x, walk.next_y}, 0, NULL,
                &seen);
        if (!walk.done)
            step_walk(&walk, &hunt->goal, &seen, rounds == 0);
    }
    /* One at a time, since two may be of one image. */
    unsigned better =
        __ballot_sync(ALL_LANES, active && search_score(&hunt->goal, &walk.at) < hunt->score);
    for (; better; better &= better - 1) {
        if (lane_index() == __popc((better & -better) - 1))
            offer(row, entry.image, &walk.at);
        __syncwarp();
    }
    return rounds;
}

/* Finds the best rival of every image of some families, breadth first. That suits a model near its
 * fit. Far from one it would take too long, and the families that are left over are returned. */
LENS_HOT unsigned hunt(const struct bunch &bunch, unsigned families)
{
    struct queues queues = {0, 0, 0, 0};
    int rounds = lens_search_allowance(bunch.row->base.model) / 16;
    begin_hunts(bunch, families, &queues);
    for (__syncwarp(); rounds > 0 && (queues.head < queues.tail || queues.leaves > 0); __syncwarp())
        if (queues.head < queues.tail && queues.leaves < WARP) {
            judge_squares(bunch, &queues);
            rounds--;
        } else {
            rounds -= walk_leaves(bunch, &queues);
        }
    for (int i = queues.head + lane_index(); i < queues.tail; i += WARP)
        queues.hard |= family_bit(bunch, bunch.squares[i % GPU_QUEUE].image);
    for (int i = lane_index(); i < queues.leaves; i += WARP)
        queues.hard |= family_bit(bunch, bunch.squares[GPU_QUEUE + i].image);
    for (int step = WARP / 2; step > 0; step /= 2)
        queues.hard |= __shfl_xor_sync(ALL_LANES, queues.hard, step);
    return queues.hard;
}

LENS_APART void begin_family(const struct lens_row *row, int family)
{
    lens_joint_begin(row, family);
}

/* Begins a descent from the rival of each lane's image, unless that is -1. */
LENS_APART void begin_rivals(const struct bunch &bunch, int image)
{
    const struct gpu_hunt *own = &bunch.row->hunts[lens_max(image, 0)];
    struct lens_point rival;
    look_at(bunch.row, {image >= 0, false, false, lens_max(image, 0), own->x, own->y}, 0, NULL,
            &rival);
    if (image >= 0)
        joint_begin_rival(&bunch.row->base, bunch.family, image, &rival);
}

/* The rivals are tried in the order of lens_joint_check(). */
LENS_HOT void fit_bunch(const struct gpu_row *row, int index)
{
    const struct lens_row *base = &row->base;
    const int *families = row->model->bunch_begin + index, *begin = base->model->family_begin;
    int family = families[0] + lane_index() < families[1] ? families[0] + lane_index() : -1;
    const struct bunch bunch = {row,
                                families[0],
                                begin[families[0]],
                                begin[families[1]],
                                family,
                                row->squares + index * (GPU_QUEUE + 2 * WARP)};
    int count = family < 0 ? 0 : lens_family_size(base->model, family), turn = -1, sure = -1;
    bool descends = family >= 0;
    if (descends) {
        row->hard[family] = false;
        begin_family(base, family);
    }
    while (__ballot_sync(ALL_LANES, descends)) {
        descend(bunch, descends);
        bool gained = descends && (turn < 0 || joint_has_gained(&base->work.descents[family]));
        if (gained) {
            lens_joint_keep(base, family);
            sure = count < 2 || base->work.origins[family].in_front ? count : turn < 0 ? -1 : 0;
        }
        turn += descends;
        sure += descends;
        bool unsure = family >= 0 && sure < count && turn < JOINT_MAX_SWEEPS * count;
        __syncwarp();
        unsigned changed = __ballot_sync(ALL_LANES, gained && unsure);
        if (changed && hunt(bunch, changed) >> lane_index() & 1) {
            row->hard[family] = true;
            sure = count;
        }
        for (; family >= 0 && sure < count && !row->hunts[begin[family] + turn % count].found;
             sure++)
            turn++;
        descends = family >= 0 && sure < count && turn < JOINT_MAX_SWEEPS * count && unsure;
        if (__ballot_sync(ALL_LANES, descends))
            begin_rivals(bunch, descends ? begin[family] + turn % count : -1);
    }
}

#endif
