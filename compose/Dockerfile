# Build from the root of the checkout:
#   docker build -f compose/Dockerfile --target cpu -t infida:local .
#   docker build -f compose/Dockerfile --target cuda -t infida:local-cuda .
# The base needs Python 3.11 to 3.14 with venv, and bash.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS base
RUN useradd --uid 10001 --home-dir /var/lib/infida infida \
 && install -d -o infida -g infida /var/lib/infida
COPY compose/healthcheck.sh /usr/local/bin/healthcheck
ENV PATH=/opt/infida/bin:$PATH \
    INFIDA_HOME=/var/lib/infida \
    OPENBLAS_NUM_THREADS=1 \
    ORT_DISABLE_TELEMETRY=1 \
    PYTHONUNBUFFERED=1
WORKDIR /var/lib/infida
EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=3s --start-period=5m CMD ["healthcheck", "/readyz"]
ENTRYPOINT ["infida"]

# The dependencies have a layer of their own, so that a change to the source does not fetch them.
FROM ${BASE_IMAGE} AS dependencies
ENV PIP_NO_CACHE_DIR=1
WORKDIR /source
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/infida \
 && python3 -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
print(*p["dependencies"], *p["optional-dependencies"]["otel"], sep="\n")' > requirements.txt \
 && /opt/infida/bin/pip install -c constraints.txt -r requirements.txt \
 && find /opt/infida -name 'libonnxruntime_providers_[ct]*.so' -delete

FROM dependencies AS wheel
RUN python3 -m venv /opt/build && /opt/build/bin/pip install hatchling
COPY README.md ./
COPY services services
COPY models models
COPY loadgen loadgen
RUN /opt/build/bin/hatchling build --target wheel --directory /wheel

FROM dependencies AS cpu-build
COPY --from=wheel /wheel /wheel
RUN /opt/infida/bin/pip install --no-deps --no-index /wheel/*.whl

FROM base AS cpu
COPY --from=cpu-build /opt/infida /opt/infida
USER 10001

# For `infida watch` and `infida frigate`. A node's image goes without the video libraries.
FROM dependencies AS cameras-dependencies
RUN python3 -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
print(*p["optional-dependencies"]["cameras"], sep="\n")' > requirements.txt \
 && /opt/infida/bin/pip install -c constraints.txt -r requirements.txt

FROM cameras-dependencies AS cameras-build
COPY --from=wheel /wheel /wheel
RUN /opt/infida/bin/pip install --no-deps --no-index /wheel/*.whl

FROM base AS cameras
COPY --from=cameras-build /opt/infida /opt/infida
HEALTHCHECK NONE
USER 10001

# Puts back the CUDA provider that the CPU image goes without, and adds NVIDIA's libraries.
# On aarch64 the CPU wheel is installed, and the two wheels break each other side by side.
FROM dependencies AS cuda-dependencies
RUN version=$(/opt/infida/bin/pip list --format freeze | sed -n 's/^onnxruntime\(-gpu\)\?==//p') \
 && /opt/infida/bin/pip uninstall --yes onnxruntime onnxruntime-gpu \
 && /opt/infida/bin/pip install -c constraints.txt "onnxruntime-gpu[cuda,cudnn]==$version"

FROM cuda-dependencies AS cuda-build
COPY --from=wheel /wheel /wheel
RUN /opt/infida/bin/pip install --no-deps --no-index /wheel/*.whl

FROM base AS cuda
COPY --from=cuda-build /opt/infida /opt/infida
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 10001
