# One image for every service. The two bases need the same Python, 3.11 or later, at the same path.
ARG BUILD_IMAGE=python:3.11-bookworm
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BUILD_IMAGE} AS build
COPY . /source
WORKDIR /source
# With wheels in deploy/wheels, it needs neither a compiler nor a network.
RUN python3 -m venv /opt/nacre \
    && if [ -d deploy/wheels ]; then set -- --no-index --find-links deploy/wheels 'nacre-store[postgresql]'; \
       else set -- '.[postgresql]'; fi \
    && /opt/nacre/bin/pip install --quiet --no-cache-dir -c constraints.txt "$@" \
    && /opt/nacre/bin/pip uninstall --quiet --yes pip setuptools

FROM ${BASE_IMAGE}
COPY --from=build /opt/nacre /opt/nacre
COPY deploy/ready.py /opt/nacre/ready.py
# A new volume takes its owner from the directory that it is first mounted on.
RUN install -d -o 10001 -g 10001 -m 700 /node /grant /witness /cluster /cluster/nodes $(seq -f /cluster/nodes/node-%g 32)
ENV PATH=/opt/nacre/bin:/usr/local/bin:/usr/bin:/bin HOME=/tmp NACRE_HOST=0.0.0.0 NACRE_PORT=7400
USER 10001:10001
HEALTHCHECK --interval=5s --timeout=10s --start-period=60s CMD ["python3", "-IS", "/opt/nacre/ready.py"]
ENTRYPOINT ["nacre"]
