# From the repository's root: docker build --file docker/Dockerfile --tag caraway .
# With buildah or podman add --format docker, as their default format drops HEALTHCHECK.
ARG BASE=python:3.11-slim
FROM $BASE AS build
WORKDIR /source
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY service service
COPY migrations migrations
RUN python -m venv /opt/caraway && /opt/caraway/bin/pip install --no-cache-dir --constraint requirements.lock .

FROM $BASE
COPY --from=build /opt/caraway /opt/caraway
# A new volume takes its owner and mode from the folder that it covers.
RUN useradd --uid 10001 --create-home caraway && install -d -o caraway -g caraway -m 700 /data /keys
USER 10001
ENV PATH=/opt/caraway/bin:$PATH
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/health', timeout=8)"]
ENTRYPOINT ["caraway"]
CMD ["serve", "--host", "0.0.0.0"]
