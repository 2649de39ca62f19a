pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)

add_library(support STATIC support/process.c support/reference.c support/scene.c)
target_include_directories(support PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_compile_definitions(support PUBLIC LENSD_SOURCE_DIR="${PROJECT_SOURCE_DIR}"
                           LENSD_BINARY_DIR="${CMAKE_RUNTIME_OUTPUT_DIRECTORY}")
# Sanitizers make everything slower, and the size of a process meaningless.
if(LENSD_SANITIZE)
  target_compile_definitions(support PUBLIC SANITIZED=1)
else()
  target_compile_definitions(support PUBLIC SANITIZED=0)
endif()
target_link_libraries(support PUBLIC cpu lenstool liblensd PkgConfig::CMOCKA PkgConfig::JANSSON
                      Threads::Threads)

function(lensd_test name)
  cmake_parse_arguments(TEST "" "" "SOURCES;LIBRARIES" ${ARGN})
  add_executable(test-${name} ${TEST_SOURCES})
  target_link_libraries(test-${name} PRIVATE support ${TEST_LIBRARIES})
  add_test(NAME ${name} COMMAND test-${name})
  set_tests_properties(${name} PROPERTIES TIMEOUT 600 ENVIRONMENT OMP_WAIT_POLICY=passive)
endfunction()

add_library(suite STATIC engine/chi2.c engine/constraints.c engine/maps.c engine/mixed.c
            engine/nearest.c engine/published.c engine/derivatives.c engine/suite.c)
target_link_libraries(suite PUBLIC support)

add_executable(test-engine-cpu engine/main_cpu.c)
target_link_libraries(test-engine-cpu PRIVATE suite)
# The long sweeps of chi-squared run whole on one instruction set, and thinned on the others.
foreach(isa IN LISTS LENSD_ISAS)
  set(thinning 50)
  if(NOT LENSD_SANITIZE AND (isa STREQUAL "avx2" OR LENSD_ISAS STREQUAL "baseline"))
    set(thinning 1)
  endif()
  add_test(NAME engine-${isa} COMMAND test-engine-cpu ${isa} ${thinning})
  add_test(NAME mixed-${isa} COMMAND test-engine-cpu ${isa} 1 mixed)
  set_tests_properties(engine-${isa} mixed-${isa} PROPERTIES SKIP_RETURN_CODE 77
                       ENVIRONMENT OMP_WAIT_POLICY=passive)
endforeach()
lensd_test(chains SOURCES unit/test_chains.c)
lensd_test(files SOURCES unit/test_files.c)
lensd_test(finder SOURCES unit/test_finder.c)
lensd_test(proto SOURCES unit/test_proto.c LIBRARIES daemon)
lensd_test(tree SOURCES unit/test_tree.c)

foreach(name devices library limits load ring security sharing)
  lensd_test(service-${name} SOURCES service/test_${name}.c service/service.c LIBRARIES daemon)
  add_dependencies(test-service-${name} lensd)
  set_tests_properties(service-${name} PROPERTIES LABELS service)
endforeach()

add_dependencies(test-service-devices lensd-standin)

if(LENSD_PYTHON)
  file(GLOB python_tests CONFIGURE_DEPENDS python/test_*.py)
  foreach(file IN LISTS python_tests)
    string(REGEX REPLACE ".*test_(.*)\\.py" "python-\\1" name ${file})
    add_test(NAME ${name} COMMAND ${LENSD_PYTHON} -m pytest -q -rs ${file}
             WORKING_DIRECTORY ${PROJECT_SOURCE_DIR})
    set_tests_properties(${name} PROPERTIES ENVIRONMENT LENSD_LIBRARY=$<TARGET_FILE:liblensd>)
  endforeach()
endif()

add_subdirectory(${PROJECT_SOURCE_DIR}/examples/c example)
add_subdirectory(bench)
add_subdirectory(fuzz)
add_subdirectory(gpu)
