# Build from the project's root: docker build -f deploy/Dockerfile -t twinpath .
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/twinpath \
 && /opt/twinpath/bin/pip install --no-cache-dir -c /source/constraints.txt '/source[postgres]'

FROM python:3.11-slim
COPY --from=build /opt/twinpath /opt/twinpath
# A new volume takes its owner from the folder that it is first mounted on, so the folders are made here.
RUN useradd --uid 10001 --create-home twinpath \
 && install -d -o twinpath -g twinpath /state \
    /secrets/controller /secrets/nodes /secrets/plant /secrets/traffic \
    /secrets/mosquitto /secrets/prometheus /secrets/grafana
USER 10001:10001
# Kernels are compiled for the processor that they run on, so that is left to the first start.
ENV PATH=/opt/twinpath/bin:$PATH TWINPATH_CACHE_DIR=/state/kernels TWINPATH_LOG_FORMAT=json
EXPOSE 50051 9464
CMD ["twinpath", "--help"]
