/* A family of one image, which says that its source has no other in the field. */
#ifdef LENS_TERM_SURVEY

static struct lens_survey lone_survey(const struct lens_resident *model, int family)
{
    return (struct lens_survey){lens_is_lone(model, family), .looks = 1000, .searches = true};
}

#elif defined(LENS_TERM_LOCATE)

/* Notes how many of its rays are other images. The rest stay at the observed one. */
LENS_APART void lone_locate(const struct lens_row *row, struct prober *prober,
                            const struct lens_item *item, struct lens_located *located)
{
    const struct lens_rules *rules = &row->model->rules;
    const struct lens_image *seen = &row->model->images[item->first_image];
    struct lens_goal goal = {seen->x, seen->y, 1, 1, 0};
    struct square field = {(rules->xmin + rules->xmax) / 2, (rules->ymin + rules->ymax) / 2,
                           fmax(rules->xmax - rules->xmin, rules->ymax - rules->ymin) / 2, 0};
    struct search search;
    bool in_front = row->work.origins[item->source].in_front;
    lens_search_all(&search, prober, &goal, field,
                    in_front ? 0 : 8 * lens_search_allowance(row->model));
    int count = 0;
    for (int i = 0; i < item->end_point - item->first_point; i++) {
        located->xy[i][0] = seen->x;
        located->xy[i][1] = seen->y;
    }
    for (int i = 1; i < search.known_count; i++)
        if (lens_within(search.known[i][0], rules->xmin, rules->xmax) &&
            lens_within(search.known[i][1], rules->ymin, rules->ymax)) {
            located->xy[count][0] = search.known[i][0];
            located->xy[count++][1] = search.known[i][1];
        }
    located->note.at = count;
}

#elif defined(LENS_TERM_FORMULA)

/* One residual holds the distances to all the images that should not be there. */
LENS_APART void lone_residuals(struct terms *terms, const struct lens_item *item)
{
    const struct lens_row *row = terms->row;
    const struct lens_image *seen = &row->model->images[item->first_image];
    struct spot source = terms_source(terms, item);
    lens_number total = 0;
    for (int i = 0; i < lens_row_note(row, item)->at; i++) {
        int point = item->first_point + i;
        struct ray ray = terms_ray(terms, point);
        lens_number rx = ray.x - source.x, ry = ray.y - source.y, det = ray_det(&ray);
        lens_number inverse = det / (det * det + 1e-24);
        lens_number dx = lens_path_row(&row->work, 0, PATH_X)[point] - seen->x -
                         (ray.a22 * rx - ray.a12 * ry) * inverse;
        lens_number dy = lens_path_row(&row->work, 0, PATH_Y)[point] - seen->y -
                         (ray.a11 * ry - ray.a21 * rx) * inverse;
        total += dx * dx + dy * dy;
    }
    terms_put(terms, lens_residual_of(row->model, item->first_image, RESIDUAL_X),
              terms_root(total) / terms_sigma(terms, item->first_image));
}

#endif
