# The CUDA engine's own sources, compiled for the CPU against the stand-in. Never installed.
set_source_files_properties(${LENSD_GPU_KERNEL_SOURCES} PROPERTIES LANGUAGE CXX COMPILE_OPTIONS
                            "-xc++;-Wno-unknown-pragmas;-Wno-shadow;-Wno-unused-function")
set_source_files_properties(blocks.c PROPERTIES COMPILE_OPTIONS
                            "-fno-sanitize=all;-fcf-protection=none")
add_library(gpu-standin STATIC blocks.c device.c streams.c ${LENSD_GPU_HOST_SOURCES}
            ${LENSD_GPU_KERNEL_SOURCES})
lensd_include_root(gpu root)
target_include_directories(gpu-standin PUBLIC ${root} ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(gpu-standin PUBLIC cpu proto Threads::Threads)

add_executable(lensd-standin ${PROJECT_SOURCE_DIR}/daemon/engines.c
               ${PROJECT_SOURCE_DIR}/daemon/main.c always.c)
target_link_libraries(lensd-standin PRIVATE daemon gpu-standin)
target_link_options(lensd-standin PRIVATE LINKER:--wrap=gpu_engine_new)
add_executable(test-engine-daemon ../engine/main_daemon.c)
target_link_libraries(test-engine-daemon PRIVATE suite)
add_test(NAME engine-daemon COMMAND test-engine-daemon maps,chi2,constraints,published)
add_dependencies(test-engine-daemon lensd-standin)

lensd_test(standin SOURCES test_standin.c trial.c LIBRARIES gpu-standin)
lensd_test(standin-overlap SOURCES test_overlap.c trial.c LIBRARIES gpu-standin)

add_executable(test-engine-standin ../engine/main_cuda.c)
target_link_libraries(test-engine-standin PRIVATE suite gpu-standin)
# The share of the recompute changes nothing but maps. With nvcc, the whole suite runs on its PTX.
add_test(NAME engine-standin-0 COMMAND test-engine-standin 0 mixed)
add_test(NAME engine-standin-1 COMMAND test-engine-standin 1 mixed)
set(groups maps,mixed,constraints)
if(NOT LENSD_HAS_CUDA AND NOT LENSD_SANITIZE)
  string(APPEND groups ,nearest,derivatives)
endif()
add_test(NAME engine-standin-0.3 COMMAND test-engine-standin 0.3 ${groups})
set_tests_properties(engine-standin-0.3 PROPERTIES ENVIRONMENT STANDIN_EAGER=1)

if(LENSD_HAS_CUDA)
  add_executable(test-engine-cuda ../engine/main_cuda.c)
  target_link_libraries(test-engine-cuda PRIVATE suite gpu)
  foreach(share 0 0.3 1)
    add_test(NAME engine-cuda-${share} COMMAND test-engine-cuda ${share})
    set_tests_properties(engine-cuda-${share} PROPERTIES SKIP_RETURN_CODE 77)
  endforeach()
endif()

# What nvcc makes of the kernels: read for spills and stray doubles, and translated to C and run.
if(LENSD_HAS_CUDA AND LENSD_PYTHON)
  add_executable(test-engine-ptx ../engine/main_cuda.c ptx/machine.c)
  target_link_libraries(test-engine-ptx PRIVATE suite gpu-standin)
  add_executable(lensd-counts EXCLUDE_FROM_ALL ../bench/counts.c ptx/count.c ptx/machine.c)
  target_link_libraries(lensd-counts PRIVATE support gpu-standin)
  target_compile_definitions(lensd-counts PRIVATE PTX_COUNTS)
  foreach(source IN LISTS LENSD_GPU_KERNEL_SOURCES)
    get_filename_component(name ${source} NAME_WE)
    add_custom_command(OUTPUT ${name}.ptx DEPENDS ${source} DEPFILE ${name}.d VERBATIM
                       COMMAND ${CMAKE_CUDA_COMPILER} ${LENSD_NVCC_FLAGS} -I${PROJECT_SOURCE_DIR}
                               -arch=sm_75 -ptx -MD -MF ${name}.d -o ${name}.ptx ${source})
    add_custom_command(OUTPUT ${name}.c DEPENDS ${name}.ptx ptx/translate.py ptx/instructions.py
                       COMMAND ${LENSD_PYTHON} -B ${CMAKE_CURRENT_SOURCE_DIR}/ptx/translate.py
                               ${name}.ptx ${name}.c VERBATIM)
    target_sources(test-engine-ptx PRIVATE ${name}.c)
    target_sources(lensd-counts PRIVATE ${name}.c)
    set_source_files_properties(${name}.c PROPERTIES COMPILE_OPTIONS
                                "-Og;-w;-fwrapv;-fno-strict-aliasing")
  endforeach()
  add_custom_target(counts DEPENDS lensd-counts USES_TERMINAL
                    COMMAND ${LENSD_PYTHON} ${CMAKE_CURRENT_SOURCE_DIR}/ptx/resources.py
                            ${CUDAToolkit_BIN_DIR}/ptxas sm_75 row_kernels.ptx search_kernels.ptx
                            derivative_kernels.ptx chain_kernel.ptx
                    COMMAND lensd-counts)
  add_test(NAME engine-ptx COMMAND test-engine-ptx 0.3)
  add_test(NAME cuda-ptx COMMAND ${LENSD_PYTHON} ${CMAKE_CURRENT_SOURCE_DIR}/ptx/check.py
           ${CUDAToolkit_BIN_DIR}/ptxas band_kernels.ptx sum_kernels.ptx)
endif()
