# sirfarm for CPUs. From the top of the checkout:
#   docker build -f deploy/Dockerfile -t sirfarm .
ARG PYTHON=3.11

FROM python:${PYTHON}-slim AS build
ARG EXTRAS=azure,cad,gcs,metaimage,nifti,s3
WORKDIR /src
COPY LICENSE README.md pyproject.toml ./
COPY recipes recipes
COPY sirfarm sirfarm
RUN python -m venv /opt/sirfarm && /opt/sirfarm/bin/pip install --no-cache-dir ".[${EXTRAS}]"

FROM python:${PYTHON}-slim
# Open CASCADE, of the extra cad, links against libGL.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends libgl1 && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 10001 --user-group --no-log-init --home-dir /tmp sirfarm \
    && install -d -o sirfarm -g sirfarm /data
COPY --from=build /opt/sirfarm /opt/sirfarm
# Kernels are compiled at first use, for the processor at hand. Any user can write to /tmp.
ENV PATH=/opt/sirfarm/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["sirfarm"]
CMD ["--help"]
