import { fieldOf } from "../field-keys.js";
import { pathFieldsOf, type Route } from "../route.js";
import { commentOf } from "./comments.js";
import { errorComponents, hasEtag, headerComponents, responsesOf } from "./responses.js";
import { createSchemas, type Json, type Schemas } from "./schemas.js";

/** What the pages of one port describe. */
export interface Surface {
  readonly title: string;
  readonly routes: readonly Route[];
  /** Whether the routes need a credential, as they do on the gateway. */
  readonly secured: boolean;
}

/** The OpenAPI 3.1 document of a port, from its routes and the protos' fields and comments. */
export function createOpenApi({ title, routes, secured }: Surface): Json {
  const schemas = createSchemas();
  const paths: Record<string, Json> = {};
  for (const route of routes) {
    paths[route.path] = {
      ...paths[route.path],
      [route.method.toLowerCase()]: operationOf(route, schemas, secured),
    };
  }
  const bearer = {
    type: "http",
    scheme: "bearer",
    description: "An API key from `twotier keys create`, or a JWT.",
  };
  return {
    openapi: "3.1.0",
    info: {
      title,
      version: "v1",
      description:
        "Bodies are JSON whatever their Content-Type, and their keys match in any case, snake or camel. Times are Unix seconds.",
    },
    servers: [{ url: "/" }],
    paths,
    components: {
      schemas: schemas.collected,
      responses: errorComponents,
      headers: headerComponents,
      securitySchemes: secured ? { bearer } : undefined,
    },
  };
}

function operationOf(route: Route, schemas: Schemas, secured: boolean): Json {
  const { rpc } = route;
  const parameter = (place: string, name: string, fieldName: string = name): Json => {
    const field = fieldOf(rpc.input, fieldName);
    const { description, ...schema } = schemas.ofField(field);
    return {
      name,
      in: place,
      description,
      required: place === "path",
      explode: field.fieldKind === "list" ? false : undefined,
      schema,
    };
  };
  const parameters = [
    ...pathFieldsOf(route).map((name) => parameter("path", name)),
    ...(route.query ?? []).map((name) => parameter("query", name)),
    ...Object.entries(route.headers ?? {}).map(([name, field]) => parameter("header", name, field)),
  ];
  if (route.method === "GET" && hasEtag(route)) {
    parameters.push({
      name: "If-None-Match",
      in: "header",
      description: "An ETag received before.",
      schema: { type: "string" },
    });
  }
  return {
    operationId:
      route.method === "PATCH" ? rpc.localName.replace(/^update/, "patch") : rpc.localName,
    tags: [route.path.split("/")[3]],
    summary: route.summary,
    description: `${commentOf(rpc).description} RPC: \`${rpc.parent.typeName}/${rpc.name}\`.`,
    security: secured ? [{ bearer: [route.scope] }] : undefined,
    parameters,
    requestBody: route.body && requestBodyOf(route, route.body, schemas),
    responses: responsesOf(route, schemas, secured),
  };
}

function requestBodyOf(route: Route, names: readonly string[], schemas: Schemas): Json {
  const fields = names.map((name) => fieldOf(route.rpc.input, name));
  const isPatch = route.maskField !== undefined;
  const schema = {
    type: "object",
    properties: Object.fromEntries(
      fields.map((field) => [
        field.name,
        { ...schemas.ofField(field), type: isPatch ? ["string", "null"] : "string" },
      ]),
    ),
    required: fields.filter((field) => commentOf(field).isRequired).map((field) => field.name),
  };
  const type = isPatch ? "application/merge-patch+json" : "application/json";
  return { required: true, content: { [type]: { schema, example: exampleBodyOf(route) } } };
}

export function exampleBodyOf({ rpc, body = [] }: Route): Json {
  return Object.fromEntries(
    body.map((name) => [name, commentOf(fieldOf(rpc.input, name)).example]),
  );
}
