FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY tsconfig.json ./
COPY scripts/build.mjs scripts/third-party-protos.mjs scripts/
COPY src src
RUN npm run build

FROM node:24-slim AS dependencies
WORKDIR /app
COPY package.json package-lock.json ./
# The embedded database is optional, and an image has no use for it.
RUN npm ci --omit=dev --omit=optional --ignore-scripts --no-audit --no-fund

FROM node:24-slim
# Without this limit, Node 24 uses over 100 MB more memory for short-lived objects.
ENV NODE_OPTIONS=--max-semi-space-size=16
ENV NODE_ENV=production HOST=0.0.0.0 DATA_DIR=/data
WORKDIR /app
COPY --from=dependencies /app/node_modules node_modules
COPY package.json ./
COPY scripts/healthcheck.mjs scripts/
COPY migrations migrations
COPY --from=build /app/dist dist
# COPY keeps the modes of the checkout. After `umask 077`, only root could read these files.
RUN chmod -R a+rX package.json scripts migrations
RUN ln -s /app/dist/cli/main.js /usr/local/bin/twotier && mkdir /data && chown 1000:1000 /data
# The base image's `node` account, by number so that Kubernetes can tell that it is not root.
USER 1000:1000
EXPOSE 8000 8080 8081
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["node", "scripts/healthcheck.mjs"]
# The service is process 1, so it receives SIGTERM itself and shuts down gracefully.
ENTRYPOINT ["twotier"]
CMD ["--help"]
