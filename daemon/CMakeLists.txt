lensd_layer(daemon daemon admission.c auth.c cores.c endpoints.c job.c log.c models.c peer.c reply.c
            router.c scheduler.c server.c settings.c status.c upkeep.c worker.c)
target_link_libraries(daemon PUBLIC cpu proto PkgConfig::SYSTEMD Threads::Threads)

add_executable(lensd main.c)
target_link_libraries(lensd PRIVATE daemon gpu)
