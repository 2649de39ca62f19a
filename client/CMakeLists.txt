set(files assemble.c assembly.c bayes.c best.c catalogue.c chires.c cluster.c columns.c constraints.c
    families.c members.c par.c potentials.c sections.c sky.c spelling.c staged.c whole.c writing.c)
list(TRANSFORM files PREPEND lenstool/)
lensd_layer(lenstool client ${files})
target_link_libraries(lenstool PUBLIC proto)

add_library(liblensd SHARED lib/calls.c lib/client.c lib/connection.c lib/dispatch.c lib/files.c
            lib/lines.c lib/magnify.c lib/maps.c lib/model.c lib/outlines.c lib/predict.c
            lib/private_daemon.c lib/replies.c lib/study.c)
set_target_properties(liblensd PROPERTIES OUTPUT_NAME lensd EXPORT_NAME lensd
                      PUBLIC_HEADER ${CMAKE_CURRENT_SOURCE_DIR}/lib/lensd.h)
if(NOT SKBUILD) # a wheel cannot hold the links that a versioned library needs
  set_target_properties(liblensd PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 1)
endif()
target_include_directories(liblensd PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/lib>
                           $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
file(RELATIVE_PATH lib_to_bin ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_BINDIR})
target_compile_definitions(liblensd PRIVATE LENSD_LIB_TO_BIN="${lib_to_bin}")
target_link_libraries(liblensd PRIVATE lenstool PkgConfig::JANSSON ${CMAKE_DL_LIBS})

add_library(lensd::lensd ALIAS liblensd)

add_executable(lensctl cli/archive.c cli/canvas.c cli/chi2.c cli/fits.c cli/gradient.c cli/header.c
               cli/images.c cli/inputs.c cli/like.c cli/load.c cli/magnify.c cli/main.c cli/map.c
               cli/mass.c cli/options.c cli/output.c cli/predict.c cli/regions.c cli/replay.c
               cli/session.c cli/status.c cli/table.c)
target_link_libraries(lensctl PRIVATE liblensd lenstool PkgConfig::CFITSIO PkgConfig::WCSLIB
                      PkgConfig::JANSSON Threads::Threads)
