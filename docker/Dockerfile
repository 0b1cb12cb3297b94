# Build from the project's root: docker build -f docker/Dockerfile -t dolfinx-eqflux .
# Any Debian image with Python 3.12 or later, venv and headers serves:
# --build-arg BASE_IMAGE=...
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}
USER root

# DOLFINx compiles forms when it runs, so the compiler stays in the image.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev make \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home eqflux

USER eqflux
WORKDIR /home/eqflux
COPY --chown=eqflux . .
RUN make setup && mkdir -p output

ENV PATH=/home/eqflux/.venv/bin:$PATH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 UCX_TLS=self,sm,tcp
CMD ["make", "demo"]
