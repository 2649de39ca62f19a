set(host_sources bands.c cuda_engine.c memory.c points.c chi2/batches.c chi2/chains.c chi2/models.c
                 chi2/routing.c)
set(trial_sources sample.c self_test.c self_time.c) # which need no CUDA
set(kernel_sources band_kernels.cu sum_kernels.cu chi2/chain_kernel.cu chi2/derivative_kernels.cu
                   chi2/row_kernels.cu chi2/search_kernels.cu)

# The tests build these same files again, against a stand-in for the runtime.
list(TRANSFORM host_sources PREPEND ${CMAKE_CURRENT_SOURCE_DIR}/)
list(TRANSFORM kernel_sources PREPEND ${CMAKE_CURRENT_SOURCE_DIR}/)
list(TRANSFORM trial_sources PREPEND ${CMAKE_CURRENT_SOURCE_DIR}/)
set(LENSD_GPU_HOST_SOURCES ${host_sources} ${trial_sources} PARENT_SCOPE)
set(LENSD_GPU_KERNEL_SOURCES ${kernel_sources} PARENT_SCOPE)

if(LENSD_HAS_CUDA)
  lensd_layer(gpu gpu ${trial_sources} ${host_sources} ${kernel_sources})
  # The static runtime loads the driver itself, so the same binary runs where there is none.
  target_link_libraries(gpu PRIVATE CUDA::cudart_static)
  target_compile_options(gpu PRIVATE "$<$<COMPILE_LANGUAGE:CUDA>:${LENSD_NVCC_FLAGS};--threads=0>")
else()
  lensd_layer(gpu gpu ${trial_sources} absent.c)
endif()
target_link_libraries(gpu PUBLIC cpu)
