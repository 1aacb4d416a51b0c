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
RUN rm -f .python-version \
 && python=$(PIP_NO_CACHE_DIR=1 scripts/setup.sh test) \
 && printf '#!/bin/sh\nexport PATH="%s:$PATH"\nexec "$@"\n' "$(dirname "$python")" > /usr/local/bin/with-alfeld \
 && chmod a+rx /usr/local/bin/with-alfeld && chmod -R a+rX . \
 && useradd --no-create-home --uid 10001 alfeld \
 && install -d -m 1777 /results /home/alfeld

USER alfeld
# Any user id works, so that results can belong to the host's user. Open MPI counts cores strictly.
ENV HOME=/home/alfeld RANKS=2 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
WORKDIR /results
ENTRYPOINT ["with-alfeld"]
CMD ["sh", "-c", "mpiexec -n \"$RANKS\" python3 -m basix_alfeld convergence --output /results"]
