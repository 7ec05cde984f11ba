FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY stream_app /src/stream_app
RUN pip install --no-cache-dir /src && rm -r /src && useradd --create-home revshare

USER revshare
WORKDIR /home/revshare
# Compile the engine now, so that a container starts in seconds. numba compiles again on another kind of processor.
RUN python -c "from stream_app.worker.warm_up import warm_up; warm_up()"

ENTRYPOINT ["revshare"]
CMD ["--help"]
