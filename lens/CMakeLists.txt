lensd_layer(lens lens fault.c grid.c halo.c model.c plan.c resident.c tree_rule.c)
target_link_libraries(lens PUBLIC m)
