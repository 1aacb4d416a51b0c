# The base may be plain Debian 13 or Python 3.12+, or have DOLFINx 0.11 already. See docs/docker.md.
ARG BASE=debian:trixie-slim
FROM ${BASE}
USER root

COPY docker/gmsh-libraries.txt /tmp/
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      ca-certificates gcc libc6-dev make $(cat /tmp/gmsh-libraries.txt) \
      $(case "$(command -v python3)" in "" | /usr/bin/*) echo python3-dev python3-venv ;; esac) \
 && rm -rf /var/lib/apt/lists/*

COPY . /opt/basix-alfeld
WORKDIR /opt/basix-alfeld
# The script finds the base's DOLFINx and leaves it alone, or else installs the extra `dolfinx`.
# Open MPI counts cores strictly unless told otherwise, by a variable that its version 6 renamed.
RUN rm -f .python-version \
 && python=$(PIP_NO_CACHE_DIR=1 scripts/setup.sh test) \
 && mapping=$(mpiexec --version 2>&1 | grep -q 'MPI) 5\.' && echo rmaps_default_mapping_policy || echo mapby) \
 && printf '#!/bin/sh\nexport PATH="%s:$PATH" PRTE_MCA_%s=:oversubscribe\nexec "$@"\n' \
      "$(dirname "$python")" "$mapping" > /usr/local/bin/with-alfeld \
 && chmod a+rx /usr/local/bin/with-alfeld && chmod -R a+rX . \
 && echo 'alfeld:x:10001:10001::/home/alfeld:/bin/sh' >> /etc/passwd \
 && install -d -m 1777 /results /home/alfeld

USER alfeld
# Any user id works, so that results can belong to the host's user.
ENV HOME=/home/alfeld RANKS=2
WORKDIR /results
ENTRYPOINT ["with-alfeld"]
CMD ["sh", "-c", "mpiexec -n \"$RANKS\" python3 -m basix_alfeld convergence --output /results"]
