set(files bayes.c cluster.c ds9.c footprint.c sky.c fits/hdu.c fits/header.c fits/sky_cards.c fits/sky_image.c
    catalogue/catalogue.c catalogue/columns.c
    catalogue/fields.c catalogue/fits_table.c catalogue/ipac.c catalogue/named.c catalogue/placement.c
    catalogue/region_table.c catalogue/table.c catalogue/votable.c read/assemble.c read/assembly.c
    read/candidates.c read/constraints.c read/families.c read/galaxies.c read/keys.c read/limits.c
    read/measured.c read/members.c read/par.c read/planes.c read/potentials.c read/sections.c read/spelling.c
    start/place_halos.c start/write_start.c
    write/atomic_file.c write/write_bayes.c write/write_best.c write/write_chires.c write/write_data.c write/write_par.c
    write/writing.c)
list(TRANSFORM files PREPEND lenstool/)
lensd_layer(lenstool client ${files})
target_link_libraries(lenstool PUBLIC proto PkgConfig::CFITSIO PkgConfig::EXPAT PkgConfig::WCSLIB)

add_library(liblensd SHARED lib/arc.c lib/area.c lib/delens.c lib/drizzle.c lib/redshift.c lib/source_area.c lib/calls.c lib/chain_check.c lib/client.c lib/columns.c lib/connection.c
            lib/dispatch.c lib/einstein.c lib/files.c lib/lines.c lib/magnify.c lib/maps.c lib/model.c lib/objects.c lib/outlines.c lib/pixel_mass.c lib/predict.c
            lib/private_daemon.c lib/replies.c lib/sky_images.c lib/study.c)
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

target_compile_options(liblensd PRIVATE -fopenmp-simd) # its hints, and none of its run time
add_library(lensd::lensd ALIAS liblensd)

add_executable(lensctl cli/commands/archive.c cli/commands/area.c cli/commands/compare.c cli/commands/delens.c cli/commands/redshift.c cli/commands/chi2.c cli/commands/gradient.c
    cli/commands/images.c cli/commands/init.c cli/commands/load.c cli/commands/magnify.c cli/commands/map.c
    cli/commands/mass.c cli/commands/predict.c cli/commands/replay.c cli/commands/status.c
    cli/formats/canvas.c cli/formats/fits.c cli/formats/regions.c cli/formats/table.c cli/formats/table_fits.c
               cli/formats/table_text.c cli/inputs.c cli/main.c cli/options.c cli/output.c
    cli/session.c)
target_link_libraries(lensctl PRIVATE liblensd lenstool
                      PkgConfig::JANSSON Threads::Threads)
