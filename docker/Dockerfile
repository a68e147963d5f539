# From the root of the clone:  docker build -f docker/Dockerfile -t epifem .
ARG BASE=debian:bookworm-slim
# An image of the first stage may be given here, to reuse it without a layer cache.
ARG ENVIRONMENT=environment

FROM ${BASE} AS environment
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates python3-venv \
 && rm -rf /var/lib/apt/lists/*
COPY environment.yml launch /source/
COPY bin/bootstrap.py /source/bin/
RUN EPIFEM_ENV=/opt/epifem /source/launch true && rm -rf /source /root/.cache

FROM ${ENVIRONMENT}
# HOME is /tmp so that any user id can compile.
ENV PATH=/opt/epifem/bin:$PATH \
    HOME=/tmp \
    OMP_NUM_THREADS=1 \
    PYTHONNOUSERSITE=1
COPY pyproject.toml README.md LICENSE /source/
COPY app /source/app
COPY configs /opt/examples/configs
COPY meshes /opt/examples/meshes
RUN pip install --no-index --no-build-isolation --no-cache-dir /source \
 && rm -rf /source \
 && useradd --uid 1000 --no-create-home --home-dir /tmp epifem \
 && install -d -o epifem /work
USER 1000:1000
WORKDIR /work
CMD ["epifem", "--help"]
