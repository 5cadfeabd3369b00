# docker build -f docker/Dockerfile -t firedrake-roc .
# On plain Debian (--build-arg BASE=debian:bookworm), Firedrake is built first: about 20 minutes.
ARG BASE=firedrakeproject/firedrake-vanilla-default:2026.10.0
FROM ${BASE}

ENV FIREDRAKE_ROC_ENV=/opt/firedrake-roc-env \
    OMP_NUM_THREADS=1 \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    OMPI_MCA_rmaps_base_oversubscribe=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

# A layer of its own, so that a change to the package does not rebuild Firedrake.
COPY docker/install-firedrake.sh docker/with-firedrake /opt/bin/
RUN /opt/bin/with-firedrake true

COPY . /opt/firedrake_roc
RUN /opt/bin/with-firedrake python3 -m pip install --no-cache-dir "/opt/firedrake_roc[plot,test]"

# Demos write their pictures to the working directory.
WORKDIR /output
ENTRYPOINT ["/opt/bin/with-firedrake"]
CMD ["python3", "/opt/firedrake_roc/demos/poisson_boltzmann.py"]
