FROM node:24-slim AS build
WORKDIR /app
COPY . .
RUN npm install --ignore-scripts --no-audit --no-fund && npm run build
RUN npm prune --omit=dev --omit=optional --ignore-scripts --no-audit --no-fund

FROM node:24-slim
# Left to itself, Node 24 keeps over 100 MB more for short-lived objects.
ENV NODE_OPTIONS=--max-semi-space-size=16
ENV NODE_ENV=production HOST=0.0.0.0 PORT=8080
WORKDIR /app
COPY --from=build /app .
USER 1000:1000
HEALTHCHECK --start-period=10s CMD ["node", "node_modules/twotier/scripts/healthcheck.mjs"]
ENTRYPOINT ["node", "node_modules/twotier/bin/twotier.js"]
CMD ["serve", "."]
