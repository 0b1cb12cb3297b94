# Build from the project's root: docker build -f docker/Dockerfile -t dolfinx-eqflux .
FROM python:3.12-slim

# DOLFINx compiles forms when it runs, so the compiler stays in the image. The libraries after
# make are for gmsh, which only the cylinder demo needs.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev make \
        libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home eqflux

USER eqflux
WORKDIR /home/eqflux
COPY --chown=eqflux . .
RUN make setup && mkdir -p output

ENV PATH=/home/eqflux/.venv/bin:$PATH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 UCX_TLS=self,sm,tcp
CMD ["make", "demo"]
