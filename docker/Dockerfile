# adaptreg with its demos, mpirun and JupyterLab. Build it from the checkout's top: make docker
# DOLFINx has a wheel for x86-64 only.
FROM python:3.12-slim-bookworm

COPY docker/install.sh /src/docker/
RUN sh /src/docker/install.sh system && rm -rf /var/lib/apt/lists/*

COPY . /src
RUN UV_NO_CACHE=1 UV_COMPILE_BYTECODE=1 sh /src/docker/install.sh python /opt/adaptreg \
    && useradd --create-home --uid 1000 user

USER 1000
WORKDIR /home/user
ENV HOME=/home/user LAB_ADDRESS=0.0.0.0 PATH=/opt/adaptreg/bin:$PATH
# Any user may write here, so that a container can run as the owner of a mounted folder.
RUN sh /src/docker/install.sh home /opt/adaptreg && chmod -R a+rwX /home/user

EXPOSE 8888
CMD ["sh", "/src/docker/lab.sh"]
