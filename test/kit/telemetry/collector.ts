import { expect } from "vitest";
import { startHttpServer } from "../../support/http.js";

const valuesOf = (attributes: { key: string; value: object }[]) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

/** Takes OTLP as JSON, and keeps each span with its attributes and resource as plain objects. */
export async function startCollector() {
  const spans = [];
  const server = await startHttpServer(async (request, response) => {
    expect(request.url).toBe("/v1/traces");
    const { resourceSpans } = JSON.parse(Buffer.concat(await request.toArray()).toString());
    for (const { resource: given, scopeSpans } of resourceSpans) {
      const resource = valuesOf(given.attributes);
      for (const span of scopeSpans.flatMap((scope) => scope.spans)) {
        const attributes = valuesOf(span.attributes);
        spans.push({ ...span, attributes, resource, service: resource["service.name"] });
      }
    }
    response.end("{}");
  });
  return { ...server, spans };
}
