FROM node:24-slim AS build
WORKDIR /app
COPY . .
RUN npm install --ignore-scripts --no-audit --no-fund && npm run build
RUN npm prune --omit=dev --omit=optional --ignore-scripts --no-audit --no-fund
# COPY keeps the modes of the checkout. After `umask 077`, only root could read these files.
RUN chmod -R a+rX .

FROM node:24-slim
# Without this limit, Node 24 uses over 100 MB more memory for short-lived objects.
ENV NODE_OPTIONS=--max-semi-space-size=16
ENV NODE_ENV=production HOST=0.0.0.0 PORT=8080
WORKDIR /app
COPY --from=build /app .
USER 1000:1000
HEALTHCHECK --start-period=10s CMD ["node", "node_modules/twotier/scripts/healthcheck.mjs"]
ENTRYPOINT ["node", "node_modules/twotier/bin/twotier.js"]
# In a project with several services, name one when you run the image: serve dist/NAME
CMD ["serve", "."]
