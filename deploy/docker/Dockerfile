# From the root of a checkout: docker build -f deploy/docker/Dockerfile -t rater .
# Not Alpine: the embedded store's wheel needs glibc.

FROM python:3.11-slim-bookworm AS build
COPY . /src
RUN python -m venv /opt/rater && /opt/rater/bin/pip install --no-cache-dir "/src[postgres]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --home-dir /var/lib/rater --no-create-home rater \
    && install -d -m 700 -o rater -g rater /var/lib/rater /var/cache/rater
COPY --from=build /opt/rater /opt/rater
ENV PATH=/opt/rater/bin:$PATH \
    RATER_CONFIG=/etc/rater/rater.toml \
    RATER_CACHE_DIR=/var/cache/rater
USER 10001:10001
WORKDIR /var/lib/rater
VOLUME /var/lib/rater
EXPOSE 9480
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9480); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["rater"]
CMD ["run"]
