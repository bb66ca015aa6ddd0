import type { DescService } from "@bufbuild/protobuf";
import { locatorOf } from "../output/links.js";
import { type Route, rpcNameOf } from "../routes/route.js";
import { ANY_METHOD } from "../routes/router.js";
import { commentOf, firstSentenceOf } from "./comments.js";
import { exampleBodyOf, topFieldsOf } from "./examples.js";
import { parametersOf, wildcardNames } from "./parameters.js";
import { componentsOf, RAW_CONTENT, responsesOf } from "./responses.js";
import { mustBeGiven } from "./rules.js";
import { createSchemas, type Json, type Schemas } from "./schemas.js";

/** What the index page and the OpenAPI document of one port describe. */
export interface ApiDescription {
  readonly title: string;
  readonly services: readonly DescService[];
  readonly routes: readonly Route[];
  /** Whether the routes need a credential, as they do on the gateway. */
  readonly secured: boolean;
}

const METHODS_IN_OPENAPI = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS", "TRACE"];
const BEARER = {
  type: "http",
  scheme: "bearer",
  description: "An API key from `twotier keys create`, or a JWT.",
};

/** The OpenAPI 3.1 document of a port, from its routes and the protos' fields and comments. */
export function createOpenApi({ title, routes, secured }: ApiDescription): Json {
  const schemas = createSchemas(routes);
  const paths: Record<string, Json> = {};
  // OpenAPI allows a path only one spelling, so routes that share it take the first one's names.
  const namesByShape = new Map<string, Map<number, string>>();
  const operationIds = new Set<string>();

  for (const route of routes) {
    const method = route.method === ANY_METHOD ? "POST" : route.method;
    if (!METHODS_IN_OPENAPI.includes(method)) continue;
    const shape = pathOf(route, new Map());
    const names = namesByShape.get(shape) ?? wildcardNames(route);
    namesByShape.set(shape, names);
    const hasLocation = locatorOf(route, routes) !== undefined;
    const operation = {
      operationId: claimOperationId(route, operationIds),
      tags: [tagOf(route)],
      summary: summaryOf(route),
      description: `${commentOf(route.rpc).description} RPC: \`${rpcNameOf(route.rpc)}\`.`.trim(),
      security: secured ? securityOf(route) : [],
      parameters: parametersOf(route, names, schemas),
      requestBody: route.body && requestBodyOf(route, schemas),
      responses: responsesOf(route, schemas, { secured, hasLocation }),
    };
    const path = pathOf(route, names);
    paths[path] = { ...paths[path], [method.toLowerCase()]: operation };
  }

  const bodies =
    "Bodies are JSON whatever their Content-Type, and their keys match in any case, snake or camel.";
  const isCompact = routes.every(({ form }) => form.isCompact);
  return {
    openapi: "3.1.0",
    info: {
      title,
      version: "v1",
      description: isCompact ? `${bodies} Times are Unix seconds.` : bodies,
    },
    servers: [{ url: "/" }],
    paths,
    components: {
      schemas: schemas.collect(),
      ...componentsOf(paths),
      securitySchemes: secured ? { bearer: BEARER } : undefined,
    },
  };
}

export function summaryOf({ summary, rpc }: Route): string {
  return summary ?? (firstSentenceOf(rpc).replace(/\.$/, "") || rpc.name);
}

function pathOf({ template }: Route, names: Map<number, string>): string {
  const parts = template.segments.map((segment, index) =>
    typeof segment === "string" ? encodeURI(segment) : `{${names.get(index) ?? ""}}`,
  );
  return `/${parts.join("/")}${template.verb && `:${encodeURI(template.verb)}`}`;
}

/** Returns an operation's tag, such as `users` for `/api/v1/users/{id}`. */
function tagOf({ template, rpc }: Route): string {
  const resource = template.segments.find(
    (segment) => typeof segment === "string" && !/^(api|v\d\w*)$/.test(segment),
  );
  return (resource as string | undefined) ?? rpc.parent.name;
}

/**
 * Returns a unique operation id, based on the method's name. An update's additional PATCH binding
 * is called `patch…`, and other duplicates get a number.
 */
function claimOperationId({ rpc, method, index }: Route, taken: Set<string>): string {
  const name =
    method === "PATCH" && index > 0 ? rpc.localName.replace(/^update/, "patch") : rpc.localName;
  let id = name;
  for (let number = 2; taken.has(id); number++) id = `${name}${number}`;
  taken.add(id);
  return id;
}

function requestBodyOf(route: Route, schemas: Schemas): Json {
  if (route.hasRawBody) return { description: "Raw bytes of any type.", content: RAW_CONTENT };
  const { body, form } = route;
  const use = route.maskField === undefined ? "request" : "patch";
  const fields = topFieldsOf(route);
  const object = fields && schemas.ofFields(fields, form, use);
  // In a merge patch, null clears a field.
  for (const property of use === "patch" ? Object.values(object?.properties ?? {}) : []) {
    if (typeof property.type === "string" && property.type !== "null" && !property.enum)
      property.type = [property.type, "null"];
  }
  const schema = object
    ? { type: "object", ...object }
    : typeof body === "object"
      ? schemas.ofField(body, form, use)
      : schemas.ofMessage(route.rpc.input, form, use);
  const types = [use === "patch" ? "application/merge-patch+json" : "application/json"];
  if (route.takesStream) types.push("application/x-ndjson");
  const media = { schema, example: exampleBodyOf(route) };
  return {
    description: route.takesStream ? "One JSON message, or one on each line." : undefined,
    required:
      (form.isCompact && route.createdField === undefined) ||
      Boolean(object?.required.length) ||
      (typeof body === "object" && mustBeGiven(body, form)),
    content: Object.fromEntries(types.map((type) => [type, media])),
  };
}

/** In OpenAPI, an empty requirement means that the credential is optional. */
function securityOf({ access }: Route): object[] {
  if (access === "anyone") return [{}, { bearer: [] }];
  return [{ bearer: access === "signed-in" ? [] : [access.scope] }];
}
