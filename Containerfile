# podman build --tag psa:cpu .
# podman build --tag psa:gpu --target gpu --build-context cuda=/usr/local/cuda .

FROM debian:12-slim AS build
WORKDIR /src
COPY . .
RUN tools/package --format deb --output /out

FROM debian:12-slim AS runtime
RUN --mount=from=build,source=/out,target=/out \
    apt-get update \
    && apt-get install -y --no-install-recommends /out/psa_*.deb \
    && rm -rf /var/lib/apt/lists/*
USER 10001:10001
# Mount a volume here to keep the models that are fetched by name.
ENV HOME=/var/tmp HF_HOME=/var/tmp/huggingface XDG_CACHE_HOME=/var/tmp
EXPOSE 8000 50051
ENTRYPOINT ["psa"]
CMD ["serve", "--host=0.0.0.0"]

FROM build AS build-gpu
RUN --mount=from=cuda,target=/usr/local/cuda \
    tools/install --cuda --prefix /gpu \
    && cp /usr/local/cuda/lib64/libcublas.so.13 /usr/local/cuda/lib64/libcublasLt.so.13 /gpu/lib/

FROM runtime AS gpu
COPY --from=build-gpu /gpu/lib/ /usr/lib/
# NVIDIA's container runtime adds the driver. Some clusters mount it here.
ENV NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64

# The last stage is the default.
FROM runtime AS cpu
