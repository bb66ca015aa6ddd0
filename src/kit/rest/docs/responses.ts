import { STATUS_CODES } from "node:http";
import { repliesWithStream } from "../../core/api.js";
import { type ErrorCode, errorCodes, httpStatusOf } from "../../core/errors.js";
import { canBeUnset } from "../output/json-writer.js";
import { textField } from "../routes/fields.js";
import type { Route } from "../routes/route.js";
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
    "the credential lacks the scope orders:write",
  ],
  404: ["Nothing has this id.", "NOT_FOUND", "not found"],
  409: ["It conflicts with what is stored.", "ALREADY_EXISTS", "already exists"],
  410: [
    "The resume token is older than the events that are kept.",
    "RESUME_TOKEN_EXPIRED",
    "resume token expired",
  ],
  412: [
    "The resource has changed since the etag in If-Match.",
    "ETAG_MISMATCH",
    "the precondition failed",
  ],
  413: [
    "The body is over the limit, which is 1 MiB by default.",
    "BODY_TOO_LARGE",
    "the request body is over 1 MiB",
  ],
  429: [
    "A rate limit was passed, or the server is overloaded.",
    "RATE_LIMITED",
    "over 6000 requests a minute",
  ],
  500: ["A bug; the request id finds it in the log.", "INTERNAL", "internal server error"],
  502: ["A server that this one depends on failed.", "UNAVAILABLE", "call failed"],
  503: [
    "The database or a service is down.",
    "DATABASE_UNAVAILABLE",
    "the database is unavailable",
  ],
  504: ["No answer came in time.", "DEADLINE_EXCEEDED", "the request's deadline passed"],
};

/** The gRPC code in an error's example, for statuses that do not map to exactly one code. */
const EXAMPLE_CODES: Readonly<Record<number, ErrorCode>> = {
  410: "out_of_range",
  412: "aborted",
  413: "resource_exhausted",
  500: "internal",
  502: "unavailable",
};

const header = (description: string, type: string = "string"): Json => ({
  description,
  schema: { type },
});

const headerComponents: Readonly<Record<string, Json>> = {
  "X-Request-Id": header("The request's own id, or a new one."),
  ETag: header("The resource's etag, in quotes."),
  "Cache-Control": header("`private, no-cache`: ask again with If-None-Match."),
  Location: header("The path of the new resource."),
  Link: header('The next page, as `rel="next"`; absent on the last one.'),
  "Retry-After": header("Seconds to wait before trying again.", "integer"),
  "RateLimit-Limit": header("Requests that this client may make in a minute.", "integer"),
  "RateLimit-Remaining": header("Requests left in the current minute.", "integer"),
  "RateLimit-Reset": header("Seconds until the current minute ends.", "integer"),
};

/** The content of a `google.api.HttpBody`. */
export const RAW_CONTENT: Json = { "*/*": { schema: { type: "string", format: "binary" } } };

export function hasEtag(route: Route): boolean {
  return textField(route.reply, "etag") !== undefined;
}

/** Returns a route's OpenAPI responses by status. `secured` is true on the gateway. */
export function responsesOf(
  route: Route,
  schemas: Schemas,
  { secured, hasLocation }: { secured: boolean; hasLocation: boolean },
): Json {
  const { rpc, replyField, form, status } = route;
  const isPage = route.method === "GET" && textField(rpc.output, "next_page_token") !== undefined;
  const headers = headerRefs([
    "X-Request-Id",
    ...(secured ? ["RateLimit-Limit", "RateLimit-Remaining", "RateLimit-Reset"] : []),
    ...(hasEtag(route) && status !== 204 ? ["ETag", "Cache-Control"] : []),
    ...(hasLocation ? ["Location"] : []),
    ...(isPage ? ["Link"] : []),
  ]);
  const reply = (): Json => {
    if (!replyField || route.reply)
      return schemas.ofMessage(route.reply ?? rpc.output, form, "reply");
    const schema = schemas.ofField(replyField, form, "reply");
    return canBeUnset(replyField) ? { anyOf: [schema, { type: "null" }] } : schema;
  };

  const responses: Json = {};
  if (status === 204) responses[204] = { description: "Done.", headers };
  else if (route.hasRawReply)
    responses[status] = { description: "Raw bytes of any type.", headers, content: RAW_CONTENT };
  else if (!repliesWithStream(rpc)) {
    const description = { 201: "Created.", 202: "Accepted." }[status] ?? "Success.";
    responses[status] = {
      description,
      headers,
      content: { "application/json": { schema: reply() } },
    };
  } else {
    const id = textField(rpc.output, "resume_token") ? " Its `id` is its resume token." : "";
    const description = `A stream of Server-Sent Events. Each event's \`data\` is this JSON.${id} Read it with \`curl -N\` or a streaming \`fetch\`.`;
    const schema = { type: "string", contentMediaType: "application/json", contentSchema: reply() };
    responses[200] = { description, headers, content: { "text/event-stream": { schema } } };
  }
  if (route.createdField !== undefined)
    responses[200] = { ...(responses[201] as Json), description: "It existed already." };
  const isConditionalRead = route.method === "GET" && hasEtag(route);
  if (isConditionalRead)
    responses[304] = { description: "Unchanged since the etag in If-None-Match.", headers };

  const errors = [400, 403, 429, 500, 503];
  if (secured) errors.push(401);
  if (route.body !== undefined) errors.push(413);
  if (route.pathFields.length > 0) errors.push(404);
  if (isConditionalRead || route.headerFields["If-Match"] !== undefined) errors.push(412);
  const refTo = (error: number): Json => ({ $ref: `#/components/responses/${error}` });
  for (const error of errors) responses[error] = refTo(error);
  if (secured && typeof route.access === "string")
    responses[403] = { ...refTo(403), description: "A policy refuses the request." };
  if (secured && route.access === "anyone")
    responses[401] = { ...refTo(401), description: "A credential was sent, and is not valid." };
  for (const { status: error } of route.errors) {
    const texts = route.errors.filter((one) => one.status === error).map((one) => one.description);
    responses[error] = { ...refTo(error), description: texts.join(" ").trim() || undefined };
  }
  return responses;
}

/** Returns the shared error responses and headers that these paths refer to. */
export function componentsOf(paths: Json): { responses: Json; headers: Json } {
  const used = (kind: string, text: string): string[] => [
    ...new Set(text.match(new RegExp(`(?<="\\$ref":"#/components/${kind}/)[^"]+`, "g"))),
  ];
  const text = JSON.stringify(paths);
  const responses = Object.fromEntries(
    used("responses", text).map((status) => [status, errorResponse(Number(status))]),
  );
  const names = used("headers", text + JSON.stringify(responses));
  const headers = Object.entries(headerComponents).filter(([name]) => names.includes(name));
  return { responses, headers: Object.fromEntries(headers) };
}

function errorResponse(status: number): Json {
  const error = STATUS_CODES[status] ?? "Error";
  const [description, reason, message] = errorDocs[status] ?? [`${error}.`, "FAILED", "failed"];
  const code =
    EXAMPLE_CODES[status] ??
    errorCodes.find((one) => httpStatusOf[one] === status) ??
    "failed_precondition";
  return {
    description,
    headers: headerRefs([
      "X-Request-Id",
      ...(status === 429 || status === 503 ? ["Retry-After"] : []),
    ]),
    content: {
      "application/json": {
        schema: { $ref: "#/components/schemas/Error" },
        example: { error, message, reason, request_id: "r-1", details: [], code },
      },
    },
  };
}

function headerRefs(names: string[]): Json {
  return Object.fromEntries(names.map((name) => [name, { $ref: `#/components/headers/${name}` }]));
}
