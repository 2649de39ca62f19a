lensd_layer(cpu cpu cpu_engine.c resources.c chi2/batch.c chi2/derivatives.c chi2/grid.c
    chi2/locate.c chi2/rays.c chi2/row.c fit/chains.c kernels/isa.c maps/band.c maps/direct.c maps/tree.c
    maps/triangles.c rays/finder.c rays/tracer.c tables/build.c tables/patch.c tables/polynomial.c
    tables/sampling.c tables/stratum.c tables/tables.c)
target_link_libraries(cpu PUBLIC lens OpenMP::OpenMP_C PkgConfig::SLEEF Threads::Threads)

# Compiles the sums of maps into `target` for one instruction set, under the symbol suffix `name`.
function(lensd_kernels target name isa)
  set(avx2 -mavx2 -mfma)
  set(avx512 -mavx512f -mavx512dq -mavx2 -mfma)
  lensd_include_root(cpu root)
  foreach(bits 32 64)
    set(objects kernels_${name}_${bits})
    add_library(${objects} OBJECT EXCLUDE_FROM_ALL ${PROJECT_SOURCE_DIR}/cpu/kernels/sums.c)
    target_include_directories(${objects} PRIVATE ${root})
    target_link_libraries(${objects} PRIVATE lens PkgConfig::SLEEF)
    target_compile_definitions(${objects} PRIVATE KERNEL_ISA=${name} REAL_BITS=${bits} ${ARGN})
    # GCC interleaves the independent vectors of a tile only if it schedules before allocating.
    target_compile_options(${objects} PRIVATE ${${isa}} -ffp-contract=fast -fopenmp-simd
                           "$<$<C_COMPILER_ID:GNU>:-fschedule-insns;-fsched-pressure;--param=sched-pressure-algorithm=2>")
    target_sources(${target} PRIVATE $<TARGET_OBJECTS:${objects}>)
  endforeach()
  if(LENSD_SANITIZE MATCHES "thread")
    # The kernels share nothing, and would be most of the tests' time.
    target_compile_options(kernels_${name}_32 PRIVATE -fno-sanitize=thread)
    target_compile_options(kernels_${name}_64 PRIVATE -fno-sanitize=thread)
  elseif(LENSD_SANITIZE MATCHES "undefined")
    # UBSan makes each unrolled copy take minutes to compile. It sees the formulas in tests/gpu.
    set_property(SOURCE ${PROJECT_SOURCE_DIR}/cpu/kernels/sums.c
                 ${PROJECT_SOURCE_DIR}/cpu/kernels/fields.c
                 ${PROJECT_SOURCE_DIR}/cpu/kernels/tangents.cc APPEND PROPERTY COMPILE_OPTIONS
                 -fno-sanitize=undefined)
  endif()
endfunction()

# Dual numbers need C++'s operators, and none of its run time. The formulas' constants have derivatives
# of 0, and the compiler drops their products only if it may take every number as finite.
set_property(SOURCE kernels/tangents.cc kernels/terms.cc APPEND PROPERTY COMPILE_OPTIONS
             -fno-exceptions -fno-rtti -Wno-shadow)
set_property(SOURCE kernels/tangents.cc APPEND PROPERTY COMPILE_OPTIONS -ffinite-math-only
             -fno-signed-zeros)
# GCC 12 takes the undefined vectors of its own AVX-512 header for mistakes, in C++.
set_property(SOURCE kernels/tangents.cc APPEND PROPERTY COMPILE_OPTIONS
             "$<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized;-Wno-uninitialized>")

set(isas baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND isas ${LENSD_WIDE_ISAS})
endif()
set(LENSD_ISAS ${isas} PARENT_SCOPE)
foreach(isa IN LISTS isas)
  lensd_kernels(cpu ${isa} ${isa})
  set_property(SOURCE kernels/isa.c APPEND PROPERTY COMPILE_DEFINITIONS HAS_${isa})
  target_sources(kernels_${isa}_32 PRIVATE kernels/nonlinearity.c)
  target_sources(kernels_${isa}_64 PRIVATE kernels/arrays.c kernels/fields.c kernels/tangents.cc
                 kernels/terms.cc)
endforeach()
