# The emulator and the controller. See docs/how-to/containers.md.
version: "3.8"

x-real-time: &real-time
  image: surgeline
  restart: unless-stopped
  # The capabilities serve a service that runs as root; the image's own user gets the same from the limits.
  cap_drop: [ALL]
  cap_add: [SYS_NICE, IPC_LOCK]
  ulimits:
    rtprio: 90
    memlock: -1

services:
  # Makes certificates and passwords on the first start, and leaves them alone afterwards.
  provision:
    build: .
    image: surgeline
    command: provision --plant-state-dir /plant-state --state-dir /state --host plant --host controller
    volumes:
      - plant-state:/plant-state
      - controller-state:/state

  plant:
    <<: *real-time
    command: plant gt2252 --endpoint opc.tcp://0.0.0.0:4840 --state-dir /plant-state
    depends_on:
      provision:
        condition: service_completed_successfully
    ports:
      - 127.0.0.1:4840:4840
    volumes:
      - plant-state:/plant-state
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 4840), 2)"]
      interval: 5s
      start_period: 15s

  controller:
    <<: *real-time
    command: >-
      control gt2252 --mode auto --plant opc.tcp://plant:4840 --state-dir /state
      --endpoint opc.tcp://0.0.0.0:4841 --http 0.0.0.0:8080
      --set io.security.mode=SignAndEncrypt --set io.security.user=controller
      --set io.security.password_file=/state/plant-password
    depends_on:
      plant:
        condition: service_healthy
    ports:
      - 127.0.0.1:4841:4841
      - 127.0.0.1:8080:8080
    volumes:
      - controller-state:/state
    # SIGTERM runs the safe action before the controller ends.
    stop_grace_period: 30s
    healthcheck:
      # The page's certificate is self-signed, and this asks only whether we are up.
      test:
        - CMD
        - python
        - -c
        - "import ssl, urllib.request as r; r.urlopen('https://127.0.0.1:8080/readyz', timeout=2, context=ssl._create_unverified_context())"
      interval: 5s
      start_period: 15s

volumes:
  plant-state:
  controller-state:
