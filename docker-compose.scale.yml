# Lets `docker compose up --scale` run several user services and callers. It needs Compose 2.18.
# docs/operations/scaling.md explains it.

services:
  user:
    # Only one container can publish a port, so clients go through the gateway.
    ports: !reset []

  caller:
    ports: !reset []
    # All callers mount the same volume, and each needs a journal of its own. A caller locks the
    # first folder that is free, so a new container takes over the journal that an old one left.
    entrypoint:
      - sh
      - -ec
      - |
        volume=$$DATA_DIR
        for next in $$(seq 2 100); do
          mkdir -p "$$DATA_DIR"
          exec 9> "$$DATA_DIR/caller.lock"
          if flock --nonblock 9; then exec twotier "$$@"; fi
          export DATA_DIR="$$volume/caller-$$next"
        done
        echo "no journal folder in $$volume could be locked" >&2
        exit 1
      - sh
