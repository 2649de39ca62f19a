add_executable(lensd-bench EXCLUDE_FROM_ALL baseline.c chi2.c main.c maps.c python.c rows.c
               service.c tree.c)
target_link_libraries(lensd-bench PRIVATE support daemon gpu)
add_dependencies(lensd-bench lensd lensctl)
set_source_files_properties(baseline.c PROPERTIES COMPILE_OPTIONS "-O2;-fmath-errno")

foreach(isa IN LISTS LENSD_ISAS)
  lensd_kernels(lensd-bench sleef_${isa} ${isa} ARCS_FROM_SLEEF)
endforeach()
