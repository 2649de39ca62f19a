lensd_layer(daemon daemon cores.c log.c settings.c status.c upkeep.c jobs/admission.c jobs/chains.c
    jobs/crew.c jobs/job.c jobs/models.c jobs/scheduler.c jobs/worker.c net/accounts.c net/auth.c
    net/endpoints.c net/peer.c net/reply.c
    net/router.c net/server.c)
target_link_libraries(daemon PUBLIC cpu proto PkgConfig::SYSTEMD Threads::Threads)

add_executable(lensd engines.c main.c)
target_link_libraries(lensd PRIVATE daemon gpu)
