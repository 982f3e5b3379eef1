# From the repository's root: docker build --file docker/Dockerfile --tag caraway .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY service service
RUN python -m venv /opt/caraway && /opt/caraway/bin/pip install --no-cache-dir --constraint requirements.lock .

FROM python:3.11-slim
COPY --from=build /opt/caraway /opt/caraway
RUN useradd --uid 10001 --create-home caraway && install -d -o caraway /data
USER 10001
ENV PATH=/opt/caraway/bin:$PATH
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/health', timeout=8)"]
ENTRYPOINT ["caraway"]
CMD ["serve", "--host", "0.0.0.0"]
