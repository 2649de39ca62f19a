lensd_layer(lens lens fit/coordinates.c fit/descender.c fit/sampler.c fit/solver.c fit/system.c fit/task.c
            halos/halo.c halos/single.c maps/grid.c maps/map.c maps/plan.c maps/rounding.c maps/tree_rule.c
            model/bins.c model/layout.c model/model.c model/ranges.c model/resident.c model/schema.c
            terms/survey.c)
target_link_libraries(lens PUBLIC base m)
