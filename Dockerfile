ARG BASE=python:3.11.17-slim-bookworm

FROM ${BASE} AS build
# "registry" adds Schema Registry support.
ARG EXTRAS=""
WORKDIR /src
COPY .ci/constraints.txt pyproject.toml README.md ./
COPY service service
# Both variables, so that any pip also pins the build back end.
RUN python3 -m venv --without-pip /opt/covstream \
    && PIP_CONSTRAINT=/src/constraints.txt PIP_BUILD_CONSTRAINT=/src/constraints.txt \
    python3 -m pip --python /opt/covstream/bin/python install --no-cache-dir \
    --only-binary :all: ".${EXTRAS:+[$EXTRAS]}"
COPY deploy/with-kernels /opt/covstream/bin/
RUN NUMBA_CACHE_DIR=/tmp/kernels /opt/covstream/bin/with-kernels /opt/covstream/bin/python \
    -c "from covstream.worker.run import compile_reader, warm_up; warm_up(); compile_reader()" \
    && mv /tmp/kernels /opt/covstream/kernels \
    && chmod -R a+rX /opt/covstream

FROM ${BASE}
COPY --from=build /opt/covstream /opt/covstream
ENV PATH=/opt/covstream/bin:$PATH \
    COVSTREAM_HTTP_HOST=0.0.0.0 \
    NUMBA_CACHE_DIR=/tmp/kernels \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONUNBUFFERED=1
USER 10001:10001
EXPOSE 9464
ENTRYPOINT ["with-kernels", "covstream"]
CMD ["run"]
