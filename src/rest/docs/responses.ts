import { STATUS_CODES } from "node:http";
import type { Route } from "../route.js";
import { replyMessageOf } from "../route-handler.js";
import type { Json, Schemas } from "./schemas.js";

type ErrorDoc = readonly [meaning: string, exampleReason: string, exampleMessage: string];

const errorDocs: Readonly<Record<number, ErrorDoc>> = {
  400: ["The body is not a JSON object, or a field is wrong.", "INVALID_INPUT", "invalid input"],
  401: [
    "The credential is missing, unknown, revoked or expired.",
    "INVALID_CREDENTIAL",
    "the API key has expired",
  ],
  403: [
    "A scope is missing, or a policy refuses the request.",
    "MISSING_SCOPE",
    "the credential lacks the scope users:write",
  ],
  404: ["Nothing has this id.", "USER_NOT_FOUND", "user not found"],
  409: ["The username or email is taken.", "USER_EXISTS", "user already exists"],
  410: [
    "The resume token is older than the events that are kept.",
    "RESUME_TOKEN_EXPIRED",
    "resume token expired",
  ],
  412: [
    "The resource has changed since the etag in If-Match.",
    "ETAG_MISMATCH",
    "the user has changed",
  ],
  413: ["The body is over 1 MiB.", "BODY_TOO_LARGE", "the request body is over 1 MiB"],
  429: [
    "A rate limit was passed, or the server is overloaded.",
    "RATE_LIMITED",
    "over 6000 requests a minute",
  ],
  500: ["A bug; the request id finds it in the log.", "INTERNAL", "internal server error"],
  502: [
    "The target was unreachable, or its body broke off or was too large.",
    "TARGET_UNREACHABLE",
    "call failed: connection refused",
  ],
  503: [
    "The database or a service is away.",
    "DATABASE_UNAVAILABLE",
    "the database is unavailable",
  ],
  504: ["The target was too slow.", "TARGET_TIMEOUT", "the target was too slow"],
};

const header = (description: string, type: string = "string"): Json => ({
  description,
  schema: { type },
});

export const headerComponents: Readonly<Record<string, Json>> = {
  "X-Request-Id": header("The request's own id, or a new one."),
  ETag: header("The resource's etag, in quotes."),
  "Cache-Control": header("`private, no-cache`: ask again with If-None-Match."),
  Location: header("The path of the new resource."),
  Link: header('The next page, as `rel="next"`; absent on the last one.'),
  "Retry-After": header("Seconds to wait before trying again.", "integer"),
  "RateLimit-Limit": header("Requests that this credential may make in a minute.", "integer"),
  "RateLimit-Remaining": header("Requests left in the current minute.", "integer"),
  "RateLimit-Reset": header("Seconds until the current minute ends.", "integer"),
};

export function hasEtag(route: Route): boolean {
  return replyMessageOf(route).fields.some((field) => field.name === "etag");
}

/** A route's replies by status. `secured` is for the gateway. */
export function responsesOf(route: Route, schemas: Schemas, secured: boolean): Json {
  const reply = replyMessageOf(route);
  const always = [
    "X-Request-Id",
    ...(secured ? ["RateLimit-Limit", "RateLimit-Remaining", "RateLimit-Reset"] : []),
  ];
  const headers = headerRefs([
    ...always,
    ...(hasEtag(route) ? ["ETag", "Cache-Control"] : []),
    ...(route.status === 201 ? ["Location"] : []),
    ...(reply.fields.some((field) => field.name === "next_page_token") ? ["Link"] : []),
  ]);

  const responses: Json = {};
  if (route.status === 204) responses[204] = { description: "Done.", headers };
  else if (route.rpc.methodKind === "unary") {
    const content = { "application/json": { schema: schemas.ofMessage(reply) } };
    responses[route.status ?? 200] = {
      description: route.status === 201 ? "Created." : "Success.",
      headers,
      content,
    };
  } else {
    const description =
      "An endless stream. Each event's `id` is its resume token and its `data` this JSON; checkpoints are named `checkpoint`.";
    const schema = {
      type: "string",
      contentMediaType: "application/json",
      contentSchema: schemas.ofMessage(reply),
    };
    responses[200] = { description, headers, content: { "text/event-stream": { schema } } };
  }
  if (route.method === "GET" && hasEtag(route))
    responses[304] = { description: "Unchanged since the etag in If-None-Match.", headers };

  const errors = [400, 403, 429, 500, 503, ...(route.errors ?? [])];
  if (secured) errors.push(401);
  if (route.body !== undefined) errors.push(413);
  if (route.path.includes("{")) errors.push(404);
  if (route.headers?.["If-Match"] !== undefined) errors.push(412);
  for (const status of errors) responses[status] = { $ref: `#/components/responses/${status}` };
  return responses;
}

export const errorComponents: Json = Object.fromEntries(
  Object.entries(errorDocs).map(([status, [description, reason, message]]) => [
    status,
    {
      description,
      headers: headerRefs([
        "X-Request-Id",
        ...(status === "429" || status === "503" ? ["Retry-After"] : []),
      ]),
      content: {
        "application/json": {
          schema: { $ref: "#/components/schemas/Error" },
          example: { error: STATUS_CODES[status], message, reason, request_id: "r-1", details: [] },
        },
      },
    },
  ]),
);

function headerRefs(names: string[]): Json {
  return Object.fromEntries(names.map((name) => [name, { $ref: `#/components/headers/${name}` }]));
}
