FROM python:3.13-slim AS build
COPY --from=astral/uv:0.13 /uv /opt/tools/uv
WORKDIR /src
COPY pyproject.toml README.md ./
COPY proxy proxy
# Compiled now, since the server cannot write to its own files.
RUN /opt/tools/uv venv --python python3 /opt/warmget \
    && /opt/tools/uv pip install --python /opt/warmget --compile-bytecode ".[gcs,azure]" \
    && mkdir empty

FROM python:3.13-slim
COPY --from=build /opt/warmget /opt/warmget
COPY --from=build --chown=10001:10001 /src/empty /cache
# The cache is a folder within the volume, whose own root may belong to someone else.
# S3 stays on loopback until WARMGET_LISTEN says otherwise.
ENV PATH="/opt/warmget/bin:$PATH" \
    WARMGET_CACHE_DIR=/cache/warmget \
    WARMGET_SERVER_MONITOR_LISTEN=0.0.0.0:9090
# A number, so that Kubernetes can check runAsNonRoot.
USER 10001:10001
VOLUME /cache
EXPOSE 8080 9090
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["python", "-c", \
    "import http.client, os, sys; \
    port = os.environ['WARMGET_SERVER_MONITOR_LISTEN'].rpartition(':')[2]; \
    server = http.client.HTTPConnection('127.0.0.1', int(port)); \
    server.request('GET', '/_/health'); \
    sys.exit(server.getresponse().status != 200)"]
ENTRYPOINT ["warmget"]
CMD ["serve"]
