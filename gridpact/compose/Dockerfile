# The one image of the house and the agents. Its context is the repository, or the folder
# `image` that `gridpact compose` writes. A base needs `python` 3.11 or newer, venv, sh and find.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
# Neither the house nor an agent loads these.
ARG LEFT_OUT="cvxpy|pandas|plotly"
# The pattern lets the folder of wheels be absent. With wheels, pip asks no index.
COPY pyproject.toml constraints.txt wheel[s] /build/
RUN cd /build \
    && python -m venv tools && python -m venv --without-pip /opt/gridpact \
    && printf '[global]\nno-cache-dir = yes\ndisable-pip-version-check = yes\n' > /etc/pip.conf \
    && if ls ./*.whl >/dev/null 2>&1; then printf 'no-index = yes\nfind-links = /build\n' >> /etc/pip.conf; fi \
    && python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
        | grep -Eiv "^($LEFT_OUT)\b" > requirements.txt \
    && tools/bin/pip --python /opt/gridpact/bin/python install --quiet -c constraints.txt -r requirements.txt \
    && find /opt/gridpact -type d -name tests -prune -exec rm -r {} +
COPY . /source
# The examples go because they are sites, and no container may hold another member's.
RUN rm -rf /source/gridpact/examples/*/ \
    && /build/tools/bin/pip install --quiet "setuptools>=77" \
    && /build/tools/bin/pip wheel --quiet --no-deps --no-build-isolation --wheel-dir /wheel /source \
    && /build/tools/bin/pip --python /opt/gridpact/bin/python install --quiet --no-deps --root /product /wheel/*.whl

FROM ${BASE_IMAGE}
# A new volume takes this mode, so it suits whichever user owns the keys.
RUN mkdir -m 1777 /state
ENV PATH=/opt/gridpact/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
ENTRYPOINT ["gridpact"]
COPY --from=build /opt/gridpact /opt/gridpact
COPY --from=build /product/opt/gridpact /opt/gridpact
