pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)

add_library(support STATIC support/process.c support/scene.c)
target_include_directories(support PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_compile_definitions(support PUBLIC LENSD_SOURCE_DIR="${PROJECT_SOURCE_DIR}"
                           LENSD_BINARY_DIR="${CMAKE_RUNTIME_OUTPUT_DIRECTORY}")
target_link_libraries(support PUBLIC cpu lenstool liblensd PkgConfig::JANSSON Threads::Threads)

add_subdirectory(bench)
