FROM python:3.11-slim-bookworm AS build
WORKDIR /src
RUN python -m venv /opt/jsct
# The dependencies come first, so that a change to the source does not download them again.
COPY docker/requirements.txt ./
RUN /opt/jsct/bin/pip install --no-cache-dir --no-deps --requirement requirements.txt
COPY pyproject.toml README.md ./
COPY kernels kernels
COPY jsct_gpu jsct_gpu
# With no index, this fails if the pinned list lacks anything that the extras need.
RUN /opt/jsct/bin/pip wheel --no-cache-dir --no-deps --wheel-dir wheels . \
    && /opt/jsct/bin/pip install --no-cache-dir --no-index "$(echo wheels/*.whl)[cuda,cluster]"

# CUDA's runtime and compiler come from wheels, and `docker run --gpus` mounts the driver.
FROM python:3.11-slim-bookworm
LABEL org.opencontainers.image.title="jsct-gpu" \
      org.opencontainers.image.description="Statistical X-ray CT reconstruction on CUDA or the CPU"
COPY --from=build /opt/jsct /opt/jsct
# Open to all, so that compiled kernels are kept under any --user.
RUN mkdir -p /cache /data && chmod 1777 /cache /data
ENV PATH=/opt/jsct/bin:$PATH \
    HOME=/cache \
    NUMBA_CACHE_DIR=/cache/numba \
    CUPY_CACHE_DIR=/cache/cupy \
    MPLCONFIGDIR=/cache/matplotlib \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["jsct"]
CMD ["--help"]
