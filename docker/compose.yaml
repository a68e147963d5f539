# From the root of the clone:
#   docker compose -f docker/compose.yaml run --rm epifem
#   docker compose -f docker/compose.yaml run --rm epifem epifem r0 mine.toml
services:
  epifem:
    image: epifem
    build:
      context: ..
      dockerfile: docker/Dockerfile
    # The owner of the mounted folder, so that the results are theirs.
    user: "${EPIFEM_USER:-1000:1000}"
    volumes:
      - "${EPIFEM_WORK:-${PWD}}:/work"
    # The ranks talk through shared memory, of which Docker gives only 64 MB.
    shm_size: 1gb
    init: true
    network_mode: none
    command: mpirun -n ${EPIFEM_RANKS:-2} epifem run /opt/examples/configs/rabies_growing_2d.toml --report
