FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY stream_app /src/stream_app
RUN pip install --no-cache-dir /src && rm -r /src && useradd --create-home --uid 1000 revshare

# The image holds the compiled engine, so that a container starts in seconds, also read-only or as another user.
# It is compiled for any processor of this architecture, since the one that builds it may not be the one that runs it.
ENV REVSHARE_CACHE=/var/cache/revshare NUMBA_CPU_NAME=generic
RUN python -c "from stream_app.worker.warm_up import warm_up; warm_up()" && chown -R revshare "$REVSHARE_CACHE"

USER revshare
WORKDIR /home/revshare
ENTRYPOINT ["revshare"]
CMD ["--help"]
