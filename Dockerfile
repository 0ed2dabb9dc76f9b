FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv --copies /opt/surgeline && /opt/surgeline/bin/pip install --no-cache-dir -c constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/surgeline /opt/surgeline
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --system --uid 10001 surgeline && install -d -o surgeline -m 700 /state /plant-state /var/cache/surgeline
ENV PATH=/opt/surgeline/bin:$PATH SURGELINE_CACHE_DIR=/var/cache/surgeline
USER surgeline
WORKDIR /state
ENTRYPOINT ["surgeline"]
CMD ["--help"]
